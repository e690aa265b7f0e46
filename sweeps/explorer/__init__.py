"""Interactive views of a store: served live, written to one file, or shown in a notebook.

`views` describes each chart and table as plain data, once. `drawing` turns a chart into an hvplot
object for `live` and `notebook`, and `offline` draws the same description in the browser.
`stores` decides what a store of each kind shows.
"""
