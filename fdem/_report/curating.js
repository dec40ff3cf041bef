// Turns the ticks into SpikeInterface's curation format. Rejecting a unit undoes its other ticks.
(() => {
  const bar = document.getElementById("curating");
  const boxes = name => [...document.querySelectorAll(`input[name=${name}]:checked`)];
  const units = name => boxes(name).map(box => +box.value);
  const pairs = () => boxes("pair").map(box => box.value.split(" ").map(Number));
  const earlier = [];  // merges whose ticks were cleared, to start another

  // Groups that share a unit are one merge.
  const merges = () => {
    const rejected = units("reject");
    let groups = [];
    for (const given of [...earlier, units("merge"), ...pairs()]) {
      const group = given.filter(unit => !rejected.includes(unit));
      const touches = other => other.some(unit => group.includes(unit));
      const joined = new Set([...group, ...groups.filter(touches).flat()]);
      groups = [...groups.filter(other => !touches(other)), [...joined].sort((a, b) => a - b)];
    }
    return groups.filter(group => group.length > 1);
  };
  const curation = () => ({
    format_version: "2",
    ...JSON.parse(document.getElementById("sorting").textContent),
    label_definitions: {quality: {label_options: ["good", "MUA", "noise"], exclusive: true}},
    manual_labels: units("keep").map(unit_id => ({unit_id, labels: {quality: ["good"]}})),
    removed: units("reject"),
    merges: merges().map(unit_ids => ({unit_ids})),
  });
  const refresh = () => {
    const merged = merges().map(group => group.join("+")).join(", ") || "none";
    document.getElementById("ticked").textContent =
      `${units("keep").length} kept, ${units("reject").length} rejected; merges: ${merged}.`;
    document.getElementById("next-merge").disabled = units("merge").length < 2;
    bar.hidden = false;
  };

  document.addEventListener("change", ({target}) => {
    if (target.type !== "checkbox") return;
    for (const other of target.closest("td").querySelectorAll("input"))
      if (other !== target && target.checked && [other.name, target.name].includes("reject"))
        other.checked = false;
    refresh();
  });
  document.getElementById("next-merge").addEventListener("click", () => {
    earlier.push(units("merge"));
    boxes("merge").forEach(box => { box.checked = false; });
    refresh();
  });
  document.getElementById("save").addEventListener("click", () => {
    const link = document.createElement("a"), text = JSON.stringify(curation(), null, 1);
    link.href = "data:application/json," + encodeURIComponent(text);
    link.download = "curation.json";
    bar.append(link);
    link.click();
    link.remove();
  });
})();
