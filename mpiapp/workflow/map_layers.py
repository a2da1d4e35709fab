"""The sea, the coast and a scale bar. Each is made when drawn, once the map's limits are final."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.path import Path
from matplotlib.transforms import Bbox
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from mpiapp.base.arrays import Floats
from mpiapp.earth.coasts import Shore, shores_within
from mpiapp.earth.geometry import distance_km

SEA_COLOR, COAST_COLOR = "#E8F1F7", "#7C8B96"
_NARROWEST_KM = 10.0
"""On a smaller map, a coast that is 1 km out would mislead."""
_LONGEST_BAR = 0.3


class _Layer(Artist):
    """Draws what `make` returns for the axes as they then are, and never changes their limits."""

    def __init__(self, make: Callable[[], Artist | None], zorder: float) -> None:
        super().__init__()
        self._make = make
        self.set(zorder=zorder, in_layout=False)

    def draw(self, renderer: Any) -> None:
        axes: Any = self.axes
        if (artist := self._make()) is not None:
            artist.set(figure=axes.figure, clip_box=axes.bbox)
            artist.draw(renderer)


def add_map_layers(axes: Any, latitude: float, sea: bool) -> None:
    """Add the coast, a scale bar that is true at `latitude`, and the sea's tint if asked."""
    km_per_degree = 100 * float(distance_km(latitude, 0.0, latitude, 0.01))

    def when_wide(make: Callable[[Any], Artist]) -> Callable[[], Artist | None]:
        def made() -> Artist | None:
            return make(axes) if abs(axes.viewLim.width) * km_per_degree >= _NARROWEST_KM else None

        return made

    if sea:
        axes.add_artist(_Layer(when_wide(_sea), 0))
    axes.add_artist(_Layer(when_wide(_coast), 1.5))
    axes.add_artist(_Layer(lambda: _scale_bar(axes, km_per_degree), 4.5))


def _in_view(view: Bbox) -> Iterator[tuple[Shore, Floats]]:
    """Yield the shores cut to a box, whose own edges are out of sight."""
    for shore in shores_within(view.xmin, view.xmax, view.ymin, view.ymax):
        for ring in Path(shore.ring).clip_to_bbox(view.expanded(1.2, 1.2)).to_polygons():
            yield shore, np.asarray(ring)


def _sea(axes: Any) -> Artist:
    rings, colors = [axes.viewLim.corners()[[0, 1, 3, 2]]], [SEA_COLOR]
    for shore, ring in _in_view(axes.viewLim):
        rings.append(ring)
        colors.append("white" if shore.is_land else SEA_COLOR)
    # Edges in the same colour close the hairline between the halves of a cut polygon.
    return PolyCollection(rings, color=colors, linewidths=0.5, transform=axes.transData)


def coast_lines(view: Bbox) -> list[Floats]:
    """Return the coasts in and just around a box, as lines [point, (longitude, latitude)]."""
    lines = []
    for shore, ring in _in_view(view):
        on_seam = (np.abs(ring[:, :1] - shore.seams_deg) < 1e-4).any(axis=1)
        lines += np.split(ring, 1 + np.flatnonzero(on_seam[:-1] & on_seam[1:]))
    return lines


def _coast(axes: Any) -> Artist:
    lines = coast_lines(axes.viewLim)
    return LineCollection(lines, colors=COAST_COLOR, linewidths=0.6, transform=axes.transData)


def _scale_bar(axes: Any, km_per_degree: float) -> Artist:
    most_km = _LONGEST_BAR * abs(axes.viewLim.width) * km_per_degree
    decade_km = 10 ** np.floor(np.log10(most_km))
    km = decade_km * max(step for step in (1, 2, 5) if step == 1 or step * decade_km <= most_km)
    label = f"{km:g} km" if km >= 1 else f"{1000 * km:g} m"
    bar = AnchoredSizeBar(
        axes.transData,
        km / km_per_degree,
        label,
        "lower left",
        pad=0.25,
        borderpad=0.4,
        label_top=True,
        fontproperties={"size": 7},
        bbox_to_anchor=axes.bbox,
    )
    bar.patch.set(alpha=0.7, linewidth=0)
    return bar
