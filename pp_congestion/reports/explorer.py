"""The interactive map on the web page: plotly.js, the figure and a search box, all within the file."""

import base64
import gzip
import hashlib
import json
from dataclasses import dataclass

from pandapower import pandapowerNet

from pp_congestion.errors import InputError, warn
from pp_congestion.plotting.interactive import figure
from pp_congestion.plotting.interactive.layers import read_views
from pp_congestion.plotting.interactive.places import markup

_SCRIPT = """
(async () => {
  const [map, box, hits, data, tip, pointed] = ["map", "find", "hits", "map-data", "tip", "pointed"]
    .map(id => document.getElementById(id));
  const packed = Uint8Array.from(atob(data.textContent), letter => letter.charCodeAt(0));
  const unpacked = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
  const {figure, places, homes, leastWindow} = await new Response(unpacked).json();
  map.textContent = "";
  await Plotly.newPlot(map, figure.data, {...figure.layout, dragmode: "pan", hovermode: false}, {
    responsive: true, scrollZoom: true, displaylogo: false, displayModeBar: true, doubleClick: "autosize",
    modeBarButtons: [["pan2d", "zoom2d", "zoomIn2d", "zoomOut2d", "autoScale2d"]],
  });

  // plotly answers only at points. After a zoom these are far apart, so the page looks along whole branches itself.
  function nearest(mouseX, mouseY, home) {
    const frame = map.querySelector(".nsewdrag").getBoundingClientRect();
    if (mouseX < frame.left || mouseX > frame.right || mouseY < frame.top || mouseY > frame.bottom) return;
    const [x0, x1] = map.layout.xaxis.range, [y0, y1] = map.layout.yaxis.range;
    const across = x => frame.left + frame.width * (x - x0) / (x1 - x0);
    const down = y => frame.bottom - frame.height * (y - y0) / (y1 - y0);
    let best, least = 10;
    const offer = (at, away) => { if (away < least) [best, least] = [at, away]; };
    places.forEach(({x, y, middle}, at) => {
      if (home[at] < 0) return;
      for (let k = 0; k + 1 < x.length; k++) {
        const ax = across(x[k]) - mouseX, ay = down(y[k]) - mouseY;
        const dx = across(x[k + 1]) - mouseX - ax, dy = down(y[k + 1]) - mouseY - ay, length = Math.hypot(dx, dy);
        const share = length && Math.min(Math.max(-(ax * dx + ay * dy) / length ** 2, 0), 1);
        offer(at, Math.hypot(ax + share * dx, ay + share * dy));
      }
      // The mouse snaps to a bus, and to the middle of a branch, where its ring is.
      offer(at, Math.hypot(across(middle[0]) - mouseX, down(middle[1]) - mouseY) - 4);
    });
    if (best === undefined) return;
    const {x, y} = places[best], line = x.map((_, k) => `${across(x[k]) - frame.left},${down(y[k]) - frame.top}`);
    return {at: best, frame, points: [line[0], ...line].join(" ")};
  }

  function hide() { tip.style.display = pointed.style.display = "none"; }
  for (const name of ["pointerleave", "wheel"]) map.addEventListener(name, hide, true);
  addEventListener("scroll", hide);
  map.onpointermove = map.onpointerdown = ({clientX, clientY, buttons, pointerType, target}) => {
    const answers = map.data.filter(trace => trace.hovertext), view = answers.findIndex(trace => trace.visible);
    const free = target.matches(".nsewdrag") && (!buttons || pointerType === "touch");
    const found = free && nearest(clientX, clientY, homes[view]);
    if (!found) return hide();
    const {left, top, width, height} = found.frame;
    pointed.style.cssText = `display: block; left: ${left}px; top: ${top}px; width: ${width}px; height: ${height}px`;
    pointed.firstChild.setAttribute("points", found.points);
    tip.innerHTML = answers[view].hovertext[homes[view][found.at]];  // names were escaped when it was written
    tip.style.cssText = "display: block; left: 0; top: 0";
    const beside = (mouse, size, room) => Math.max(mouse + size + 32 < room ? mouse + 16 : mouse - size - 16, 0);
    const [x, y] = [beside(clientX, tip.offsetWidth, innerWidth), beside(clientY, tip.offsetHeight, innerHeight)];
    tip.style.cssText = `display: block; left: ${x}px; top: ${y}px`;
  };

  function show({text, x, y, middle}) {
    const spans = [x, y].map(own => [Math.min(...own), Math.max(...own)]);
    const size = Math.max(...spans.map(([low, high]) => high - low));
    const half = Math.max(size, leastWindow / 2);
    const [across, up] = spans.map(([low, high]) => [(low + high) / 2 - half, (low + high) / 2 + half]);
    const name = {text, x: middle[0], y: middle[1]};
    Plotly.update(map, {x: [x], y: [y], "marker.size": size ? 0 : 24},
      {"xaxis.range": across, "yaxis.range": up, annotations: [name]}, [0]);
  }

  function matches() {
    const wanted = box.value.trim().replace(/\\s+/g, " ").toLowerCase();
    if (!wanted) return [];
    const whole = place => [place.key, place.name.toLowerCase()].includes(wanted);
    const part = place => `${place.key} ${place.name}`.toLowerCase().includes(wanted);
    return [...places.filter(whole), ...places.filter(place => part(place) && !whole(place))];
  }

  box.oninput = () => {
    const found = matches(), most = 8;
    hits.replaceChildren(...found.slice(0, most).map(place => Object.assign(
      document.createElement("button"), {textContent: place.label, onclick: () => show(place)})));
    if (found.length > most) hits.append(`and ${found.length - most} more`);
    if (!box.value) Plotly.update(map, {x: [[]], y: [[]]}, {annotations: []}, [0]);
    else if (!found.length) hits.append("No bus, or branch in service, has that name.");
  };
  box.onkeydown = event => event.key === "Enter" && matches().slice(0, 1).forEach(show);
  box.disabled = false;
})();
"""
_CONTROLS = f"""<p class="small">Choose a view in the menu. Drag to move, turn the wheel to zoom, and double-click
to see all. Point at a bus or a branch for its name and figures.</p>
<style>
#find {{ font: inherit; width: 22em; max-width: 90% }} #hits {{ min-height: 28px; margin: 4px 0 }}
#hits button {{ margin: 0 6px 4px 0; cursor: pointer }} #map {{ height: {figure.HEIGHT_PX}px; border: 1px solid #ddd }}
#tip, #pointed {{ display: none; position: fixed; pointer-events: none; z-index: 2000 }}
#tip {{ width: max-content; max-width: min(60em, 95vw); padding: 4px 8px; font-size: 13px; background: #fff;
  border: 1px solid }}
#pointed {{ fill: none; stroke: #0072b2; stroke-width: 9; stroke-linecap: round; opacity: 0.45 }}
</style>
<label>Find <input id="find" type="search" placeholder="a name, or line 12" autocomplete="off" disabled></label>
<div id="hits" class="small" aria-live="polite"></div>
<div id="map">The map is loading. It needs a browser that runs scripts.</div>
<svg id="pointed"><polyline/></svg><div id="tip" role="tooltip"></div>"""


@dataclass(frozen=True)
class Explorer:
    """The parts of a page with the map."""

    section: str
    data: str = ""
    """The figure as packed JSON in base64, so no name can end its element."""
    scripts: tuple[str, ...] = ()

    @property
    def policy(self) -> str:
        """What the content security policy must add: these scripts may run, and no others."""
        digests = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in self.scripts]
        return "; script-src " + " ".join(f"'sha256-{digest}'" for digest in digests) if digests else ""

    @property
    def ending(self) -> str:
        """What goes last on the page, so that the text shows before the scripts are read."""
        data = f'<script type="application/octet-stream" id="map-data">{self.data}</script>' * bool(self.data)
        return data + "".join(f"<script>{script}</script>" for script in self.scripts)


def explorer(net: pandapowerNet) -> Explorer:
    """The map of all current results, or a sentence on why there is none."""
    library = figure.require_plotly().offline.get_plotlyjs()
    try:
        views = read_views(net, None, quiet=True)
    except InputError as error:
        warn(f"The report has no interactive map: {error}")
        return Explorer(f'<p class="small">No map: {markup(str(error))}</p>')
    known = figure.all_places(views)
    homes = [[view.sheet.homes.get(key, -1) for key in known] for view in views]
    places = [
        {
            "key": f"{et} {element}",
            "name": place.name,
            "label": place.label,
            "text": markup(place.label),
            "x": place.path.real.tolist(),
            "y": place.path.imag.tolist(),
            "middle": [(middle := place.middle).real, middle.imag],
        }
        for (et, element), place in known.items()
    ]
    drawn, least_window = json.loads(figure.as_figure(views, []).to_json()), figure.least_window(views[0])
    content = json.dumps({"figure": drawn, "places": places, "homes": homes, "leastWindow": least_window})
    data = base64.b64encode(gzip.compress(content.encode(), 6, mtime=0)).decode()
    return Explorer(_CONTROLS, data, (library.replace("\r\n", "\n"), _SCRIPT))  # a browser hashes them with \n
