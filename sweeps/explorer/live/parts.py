"""Pieces of a live page that any kind of store can use."""

import io
import logging
import threading
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import panel as pn
from bokeh import layouts, models
from panel.io.state import set_curdoc

from sweeps.errors import SweepError
from sweeps.explorer import markup
from sweeps.explorer.charts import HIGHLIGHT, Chart, Detail, Section
from sweeps.explorer.drawing import to_bokeh
from sweeps.explorer.tables import Table

WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": 0}
_CARD = {"border": "1px solid #dfe2e6", "border-radius": "6px", "padding": "6px 10px"}
_COMPACT = """
.bk-btn, .bk-btn-group > .bk-btn, .bk-btn a { font-size: 12px; padding: 3px 10px; }
.bk-btn:has(a) { padding: 0; }
select.bk-input { font-size: 12px; min-height: 26px; height: 26px; padding-block: 0; }
label { font-size: 11px; color: #55606b; }
"""
_WIDGET: dict[str, Any] = {"stylesheets": [_COMPACT], "margin": (0, 0, 0, 6), "align": "center"}
# Loading a model file and compiling its kernels are not made for several threads.
_ROLLING_OUT = threading.Lock()


def html(text: str = "", name: str = "") -> pn.pane.HTML:
    """`text` comes from `markup`, which escapes it. `name` is its class in the page."""
    classes = [name] if name else []
    options = {"stylesheets": [markup.STYLE], "disable_math": True, "css_classes": classes}
    return pn.pane.HTML(text, **options, **WIDE)


def card(*parts: Any, name: str, min_height: int) -> pn.Column:
    options = {"styles": _CARD, "css_classes": [name], "min_height": min_height}
    return pn.Column(*parts, sizing_mode="stretch_width", margin=4, min_width=520, **options)


class Choice:
    """A selector or a row of buttons that reports the reader's changes, and not the page's."""

    def __init__(self, chosen: Callable[[str], None], name: str, **options: Any) -> None:
        is_menu = "width" in options
        kind: Any = pn.widgets.Select if is_menu else pn.widgets.RadioButtonGroup
        self.widget = kind(css_classes=[name], **_WIDGET | options)
        self._chosen, self._is_setting = chosen, False
        self.widget.param.watch(self._changed, "value")

    def offer(self, options: Mapping[str, str], value: str | None) -> None:
        self._is_setting = True
        try:
            self.widget.param.update(options={v: k for k, v in options.items()}, value=value)
        finally:
            self._is_setting = False

    def _changed(self, event: Any) -> None:
        if not self._is_setting and event.new is not None:
            self._chosen(event.new)


def button(label: str, clicked: Callable[[], None]) -> pn.widgets.Button:
    return pn.widgets.Button(label=label, on_click=lambda _: clicked(), **_WIDGET)


class Signal:
    """Runs a script of ours in the browser, with a piece of text as `value`."""

    def __init__(self, script: str) -> None:
        self._model = models.Spacer(visible=False)
        run = models.CustomJS(code=f"const [value] = cb_obj.tags; {script}")
        self._model.js_on_change("tags", run)
        self.pane = pn.pane.Bokeh(self._model, margin=0)

    def send(self, value: str) -> None:
        self._model.tags = [value]


class Stage:
    """Computes off the server's thread, and shows only the result of the latest request."""

    def __init__(self, failed: Callable[[str], None]) -> None:
        self._document: Any = pn.state.curdoc
        self._failed, self._busy = failed, threading.Lock()
        self._key: Any = None

    def request(self, key: Any, compute: Callable[[], Any], show: Callable[[Any], None]) -> bool:
        """Start, unless `key` equals that of the last request."""
        if key == self._key:
            return False
        self._key = key
        threading.Thread(target=self._work, args=(key, compute, show), daemon=True).start()
        return True

    def _work(self, key: Any, compute: Callable[[], Any], show: Callable[[Any], None]) -> None:
        with self._busy:
            if key is not self._key:
                return
            try:
                outcome = partial(show, compute())
            except Exception as error:  # A damaged chunk or a user's model can raise anything.
                logging.getLogger(__name__).debug("A view failed", exc_info=True)
                cause = f"This cannot be shown. {type(error).__name__}: {error}"
                outcome = partial(
                    self._failed, str(error) if isinstance(error, SweepError) else cause
                )

        def finish() -> None:
            if key is self._key:
                with set_curdoc(self._document), pn.io.hold(self._document):
                    outcome()

        if self._document.session_context:  # Otherwise the visitor has left.
            self._document.add_next_tick_callback(finish)


class ChartCard:
    """A chart whose marks can be clicked, or else its table, which can be downloaded."""

    def __init__(self, name: str, picked: Callable[[str], None], *more: Any) -> None:
        self._picked, self._pick = picked, ""
        self._chart: Chart | None = None
        self._table = Table([], [])
        self._highlight = models.ColumnDataSource()
        self.heading, self.note = html(name="heading"), html(name="note")
        self._body = pn.Column(html(markup.notes("Reading\N{HORIZONTAL ELLIPSIS}")), **WIDE)
        self._form = Choice(lambda _: self._draw(), "form")
        self._form.offer({"chart": "Chart", "table": "Table"}, "chart")
        download = pn.widgets.FileDownload(
            callback=lambda: io.BytesIO(self._table.csv().encode()),
            filename=f"{name}.csv",
            label="CSV",
            **_WIDGET,
        )
        top = pn.Row(self.heading, self._form.widget, download, **WIDE)
        self.layout = card(top, self.note, self._body, *more, name=name, min_height=385)

    def show(self, heading: str, chart: Chart | None, table: Table) -> None:
        self.heading.object = markup.heading(heading)
        self._chart, self._table = chart, table
        self._draw()

    def fail(self, message: str) -> None:
        self.show("", None, Table([], []))
        self.note.object = markup.notes(warnings=[message])

    def mark(self, pick: str) -> None:
        self._pick = pick
        if self._chart and (places := self._chart.places(pick)) != self._highlight.data:
            self._highlight.data = dict(places)

    def _draw(self) -> None:
        if self._chart is None or self._form.widget.value == "table":
            self._body[:] = [html(self._table.html() if self._table.rows else "")]
            return
        figure: Any = to_bokeh(self._chart)
        renderers = list(figure.select(name="picks"))
        figure.add_tools(models.TapTool(renderers=renderers, mode="replace", visible=False))
        for source in (renderer.data_source for renderer in renderers):
            source.selected.on_change("indices", partial(self._tapped, source))
        self._highlight = models.ColumnDataSource(self._chart.places(self._pick))
        for ring in HIGHLIGHT:
            figure.scatter("x", "y", source=self._highlight, name="highlight", **ring)
        self._body[:] = [pn.pane.Bokeh(figure, **WIDE)]

    def _tapped(self, source: Any, attr: str, old: Any, new: Any) -> None:
        if len(new):
            source.selected.indices = []  # So that the same mark can be clicked again.
            if pick := source.data["pick"][new[-1]]:
                self._picked(pick)


class DetailCard:
    """A `Detail`, with a button for each tab."""

    def __init__(self, tab: str, tab_changed: Callable[[], None]) -> None:
        self.tab, self._tab_changed = tab, tab_changed
        self._key: Any = None
        self._make: Callable[[], Detail] | None = None
        self._stage = Stage(self.fail)
        self._heading, self._note = html(name="heading"), html(name="note")
        self._tabs = Choice(self._choose, "tabs")
        self._body = pn.Column(min_height=270, **WIDE)
        top = pn.Row(self._heading, self._tabs.widget, **WIDE)
        self.layout = card(top, self._note, self._body, name="detail", min_height=330)

    def request(self, key: Any, make: Callable[[], Detail]) -> None:
        """`make` is called once for a key, and off the server's thread."""
        if key != self._key:
            self._key, self._make = key, cache(make)
        self._load()

    def fail(self, message: str) -> None:
        self._heading.object, self._note.object = "", markup.notes(warnings=[message])
        self._tabs.widget.visible = False
        self._body.param.update(objects=[], loading=False)

    def _choose(self, tab: str) -> None:
        self.tab = tab
        self._load()
        self._tab_changed()

    def _load(self) -> None:
        make, wanted = self._make, self.tab
        assert make is not None

        def compute() -> tuple[Detail, str, Section]:
            with _ROLLING_OUT:
                detail = make()
                tab = wanted if wanted in detail.tabs else next(iter(detail.tabs))
                return detail, tab, detail.tabs[tab]()

        if self._stage.request((self._key, wanted), compute, lambda found: self._show(*found)):
            self._body.loading = True

    def _show(self, detail: Detail, tab: str, section: Section) -> None:
        self._heading.object = markup.heading(detail.heading)
        self._note.object = markup.notes(section.note, warnings=detail.notes)
        self._tabs.offer({name: name for name in detail.tabs}, tab)
        self._tabs.widget.visible = True
        rows = [
            layouts.row([*map(to_bokeh, row)], sizing_mode="stretch_width") for row in section.rows
        ]
        parts = [pn.pane.Bokeh(row, **WIDE) for row in rows]
        table = [html(section.table.html())] if section.table else []
        self._body.param.update(objects=[*parts, *table], loading=False)
        if tab != self.tab:
            self.tab = tab
            self._tab_changed()
