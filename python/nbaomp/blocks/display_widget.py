"""The live display's plots."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from PyQt5 import QtCore, QtWidgets  # GNU Radio's Qt, which pyqtgraph adopts if it is loaded first

from ..model.geometry import beam_split, cartesian
from ..model.link import Link

import pyqtgraph as pg  # isort: skip

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294", "#555555")
_BAND_POINTS = 17
_MOST_CURVES = 24
_INK = "#333333"


class UserView(NamedTuple):
    frame: int
    estimated: np.ndarray  # (2, paths): sines and ranges
    true: np.ndarray | None
    scores: np.ndarray  # (n, 2): frame and NMSE in dB


Snapshot = dict[int, UserView]


class DisplayWidget(pg.GraphicsLayoutWidget):
    """A map, the two offsets against frequency, and NMSE over time."""

    def __init__(self, link: Link, extent: float | None, period: float, source: Callable[[], Snapshot | None]) -> None:
        if QtWidgets.QApplication.instance() is None:
            raise RuntimeError("live_display needs a QApplication: set the flowgraph's Generate Options to QT GUI")
        super().__init__()
        self.setBackground("w")
        self.setMinimumSize(1120, 500)
        self._link, self._source, self._fixed, self._extent = link, source, extent is not None, 0.0
        self._band = np.unique(np.linspace(0, link.subcarriers - 1, _BAND_POINTS).round().astype(int))
        self._ghz = link.frequencies[self._band] / 1e9
        shades = pg.ColorMap([0, 0.5, 1], [(215, 48, 39), (190, 190, 190), (49, 54, 149)])
        self._brushes = [pg.mkBrush(shades.mapToQColor(float(v))) for v in np.linspace(0, 1, len(self._band))]

        self._map = self._plot(
            0, 0, "Waiting for estimates", "Along the array (m)", "Broadside (m)", rowspan=2, colspan=1
        )
        self._angle = self._plot(0, 1, "Beam split in angle", "Frequency (GHz)", "Offset of the sine")
        self._range = self._plot(0, 2, "Beam split in range", "Frequency (GHz)", "Offset (m)")
        self._nmse = self._plot(1, 1, "NMSE", "Frame", "dB", colspan=2)
        for column, stretch in enumerate((9, 4, 4)):
            self.ci.layout.setColumnStretchFactor(column, stretch)
        self._map.setAspectLocked()
        self._rings = self._map.plot(pen=pg.mkPen("#bbbbbb", style=QtCore.Qt.PenStyle.DashLine), connect="finite")
        self._map.plot([0, link.aperture], [0, 0], pen=pg.mkPen(_INK, width=4))
        self._focus, self._true, self._estimated = (pg.ScatterPlotItem(pen=None) for _ in range(3))
        legend = self._map.addLegend(offset=(5, 5), labelTextColor=_INK, brush="#ffffffcc", colCount=2)
        for name, symbol, size, pen, brush in (
            ("true", "o", 12, _INK, None),
            (f"focus at {self._ghz[0]:.4g} GHz", "o", 6, None, self._brushes[0]),
            ("estimated", "x", 10, None, _INK),
            (f"focus at {self._ghz[-1]:.4g} GHz", "o", 6, None, self._brushes[-1]),
        ):
            legend.addItem(pg.ScatterPlotItem(symbol=symbol, size=size, pen=pen, brush=brush), name)
        array = pg.ScatterPlotItem([link.aperture / 2], [0], symbol="t1", size=13, pen=None, brush=_INK)
        label = pg.TextItem(f"{link.antennas} antennas", _INK, anchor=(0.5, -0.3))
        for item in (self._focus, self._true, self._estimated, array, label):
            self._map.addItem(item)
        self._curves: dict[Any, list[Any]] = {plot: [] for plot in (self._angle, self._range, self._nmse)}
        self._zoom(extent or 10 * link.aperture)
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._redraw)
        self._timer.start(round(1000 * period))

    def showEvent(self, event: Any) -> None:
        """GRC's windows open small and scroll, so make room."""
        super().showEvent(event)
        window, content = self.window(), self.parentWidget()
        if content is not None:
            wanted = content.minimumSizeHint() + QtCore.QSize(40, 40)
            window.resize(window.size().expandedTo(wanted).boundedTo(window.screen().availableSize()))

    def _plot(self, row: int, column: int, title: str, x: str, y: str, **span: int) -> Any:
        plot = self.addPlot(row, column, **span)
        plot.setTitle(title, color=_INK)
        plot.showGrid(True, True, 0.12)
        for side, text in (("bottom", x), ("left", y)):
            axis = plot.getAxis(side)
            axis.enableAutoSIPrefix(False)
            axis.setPen(_INK)
            axis.setTextPen(_INK)
            axis.setLabel(text, color=_INK)
        plot.getAxis("left").setWidth(58)
        return plot

    def _zoom(self, extent: float) -> None:
        self._extent = extent
        self._map.setRange(xRange=(-extent, extent), yRange=(-0.1 * extent, 1.1 * extent), padding=0.02)
        arc = np.append(np.exp(1j * np.linspace(0, np.pi, 91)), np.nan)
        rings = np.concatenate([extent * share * arc for share in (1 / 3, 2 / 3, 1)])
        self._rings.setData(rings.real, rings.imag)

    def _redraw(self) -> None:
        users = self._source()
        if not users:
            return
        focus, true, estimated = [], [], []
        lines: dict[Any, list[tuple[np.ndarray, np.ndarray, str]]] = {plot: [] for plot in self._curves}
        reach = 0.0
        for user, view in sorted(users.items()):
            colour = _COLOURS[user % len(_COLOURS)]
            sines, ranges = view.estimated
            offsets = beam_split(self._link, sines, ranges)[:, self._band]
            with np.errstate(invalid="ignore"):
                places = cartesian(sines[:, None] + offsets[..., 0], ranges[:, None] + offsets[..., 1])
            for path, row in zip(offsets, places, strict=True):
                focus += [
                    {**spot, "brush": self._brushes[m]} for m, z in enumerate(row) for spot in _spots([z], size=5)
                ]
                lines[self._angle].append((self._ghz, path[:, 0], colour))
                lines[self._range].append((self._ghz, path[:, 1], colour))
            estimated += _spots(self._points(view.estimated), symbol="x", size=12, brush=pg.mkBrush(colour))
            if view.true is not None:
                true += _spots(self._points(view.true), size=17, pen=pg.mkPen(colour, width=2), brush=pg.mkBrush(None))
            lines[self._nmse].append((view.scores[:, 0], view.scores[:, 1], colour))
            known = ranges[:1] if view.true is None else view.true[1]
            reach = max(reach, known[np.isfinite(known)].max(initial=0))
        for item, spots in ((self._focus, focus), (self._true, true), (self._estimated, estimated)):
            item.setData(spots)
        for plot, drawn in lines.items():
            self._draw_lines(plot, drawn[:_MOST_CURVES])
        if not self._fixed and reach and not 0.3 * self._extent < reach < self._extent:
            self._zoom(1.15 * reach)
        self._map.setTitle(
            f"Paths and where their beams land, frame {max(v.frame for v in users.values())}", color=_INK
        )

    def _points(self, paths: np.ndarray) -> np.ndarray:
        """A plane wave is drawn at the map's edge."""
        return cartesian(paths[0], np.where(np.isfinite(paths[1]), paths[1], self._extent))

    def _draw_lines(self, plot: Any, lines: list[tuple[np.ndarray, np.ndarray, str]]) -> None:
        curves = self._curves[plot]
        curves += [plot.plot(connect="finite", antialias=True) for _ in range(len(lines) - len(curves))]
        for number, curve in enumerate(curves):
            x, y, colour = lines[number] if number < len(lines) else (np.zeros(0), np.zeros(0), _INK)
            shown = np.isfinite(y)
            curve.setData(x[shown], y[shown], pen=pg.mkPen(colour, width=2))
        # On small plots pyqtgraph's own choice may label nothing but 0. This gives three to seven labels.
        values = np.concatenate([np.zeros(0), *(y[np.isfinite(y)] for _, y, _ in lines)])
        if len(values) and (third := np.ptp(values) / 3) > 0:
            decade = 10 ** np.floor(np.log10(third))
            step = decade * (5 if third >= 5 * decade else 2 if third >= 2 * decade else 1)
            plot.getAxis("left").setTickSpacing(levels=[(float(step), 0)])


def _spots(places: Any, **style: Any) -> list[dict[str, Any]]:
    return [{"pos": (z.real, z.imag), **style} for z in places if np.isfinite(z)]
