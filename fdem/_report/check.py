"""The report of `fdem check`."""

from .._sorter.check import Check
from .page import heading, image, page, paragraph, table


def check_report(title: str, check: Check) -> str:
    added = (
        [unit, f"{snr:.1f}", *map("{:.2f}".format, shares)]
        for unit, snr, *shares in check.added.tolist()
    )
    units = zip(check._units, check.stability, strict=True)
    real = (
        [k, unit["verdict"], f"{unit['snr']:.1f}", f"{own:.2f}"]
        for k, (unit, own) in enumerate(units)
    )
    parts = [
        paragraph(check._summary()),
        image(check.plot(), "The recovery of added units, and the stability of real ones, by SNR"),
        heading("Added units"),
        paragraph(
            "Each is a copy of a real unit at another place and size, with known spikes. Real "
            "units of a like SNR are about as accurate, unless their spikes vary more."
        ),
        table(["like unit", "SNR", "accuracy", "recall", "precision"], added),
        heading("Real units"),
        paragraph("A unit can be stable and wrong, but an unstable one cannot be relied on."),
        table(["unit", "verdict", "SNR", "stability"], real),
    ]
    return page(title, parts)
