"""The sorter's report, in a headless browser."""

import html
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from cells import RATE, Scene, columns

import fdem
from fdem._report.sorting import sorting_report
from fdem._report.unit_panels import most_similar

# It does as a user would, and after each step notes the units that are shown.
USER = """<script>
const table = document.getElementById("units"), seen = {};
const column = name => [...table.tHead.rows[0].cells].find(cell => cell.textContent === name);
const note = step => seen[step] = [...table.tBodies[0].rows]
  .filter(row => row.offsetHeight).map(row => +row.cells[0].textContent);
const type = (name, selector, value) => {
  const field = table.tHead.rows[1].cells[column(name).cellIndex].querySelector(selector);
  field.value = value;
  field.dispatchEvent(new Event("input", {bubbles: true}));
};
note("start");
column("SNR").querySelector("button").click(); note("rising");
column("SNR").querySelector("button").click(); note("falling");
type("verdict", "select", "good"); note("good");
type("depth (µm)", "[name=most]", "70"); note("low");
seen.caption = table.caption.textContent;
seen.fits = document.documentElement.scrollWidth <= innerWidth;
document.body.textContent = "SEEN" + JSON.stringify(seen);
</script>"""


@pytest.fixture(scope="module")
def sorted_scene():
    scene = Scene(columns(16), 10).populate(6)
    scene.add(np.arange(0.1, 9.9, 0.1), scene.field([0, 0], 300))
    return scene, scene.sort()


def test_the_most_similar_unit_is_that_of_the_whole_templates(sorted_scene):
    sorting = sorted_scene[1]
    flat = sorting.templates.reshape(len(sorting.units), -1)
    flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
    for k, cosines in enumerate(flat @ flat.T - 2 * np.eye(len(flat))):
        assert most_similar(sorting, k) == (
            cosines.argmax(),
            pytest.approx(cosines.max(), abs=1e-4),
        )


def test_the_table_sorts_and_filters(sorted_scene, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    scene, sorting = sorted_scene
    report = sorting_report("Units", sorting, fdem.open_recording(scene.x, RATE))
    assert report.count("src=") == report.count('src="data:') == 3 and "as a clock" in report
    (page := tmp_path / "report.html").write_text(report.replace("</body>", USER), "utf-8")
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    words = [*flags.split(), "--window-size=1366,800", f"--user-data-dir={tmp_path}", page.as_uri()]
    shown = subprocess.run([browser, *words], capture_output=True, text=True, timeout=120).stdout
    seen = json.loads(html.unescape(re.search(r"SEEN(\{.*\})", shown)[1]))

    units, rising = sorting.units, np.argsort(sorting.units["snr"]).tolist()
    good = [k for k in rising[::-1] if units["verdict"][k] == "good"]
    low = [k for k in good if units["y_um"][k] <= 70]
    assert 0 < len(low) < len(good) < len(units)
    assert seen == {
        "start": sorted(rising),
        "rising": rising,
        "falling": rising[::-1],
        "good": good,
        "low": low,
        "caption": f"{len(low)} of {len(units)} units",
        "fits": True,
    }
