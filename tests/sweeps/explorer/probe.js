// Reads the charts of a page from outside, for the browser tests and benchmarks/explorer.py.
window.probe = {
  charts(name) {
    const found = [];
    const walk = (view) => {
      if (!view.frame) [...view.children()].forEach(walk);
      else if (view.model.name === name && view.el.isConnected) found.push(view);
    };
    if (window.Bokeh?.index) [...Bokeh.index].forEach(walk);
    return found;
  },

  isDrawn(name) {
    const views = this.charts(name);
    return views.length > 0 && views.every((view) => view.has_finished());
  },

  column(name, index, layer, key) {
    const {data} = this.charts(name)[index].model.renderers.find((r) => r.name === layer).data_source;
    return Array.from(data[key], (value) => (value.length ? Array.from(value) : value));
  },

  // Where on the screen a click chooses `pick`.
  place(name, pick) {
    const [view] = this.charts(name);
    view.el.scrollIntoView({block: "nearest"});
    const box = view.canvas_view.el.getBoundingClientRect();
    for (const {data} of view.model.renderers.map((renderer) => renderer.data_source)) {
      const i = Array.from(data.pick ?? []).indexOf(pick);
      if (i < 0) continue;
      const x = data.x?.[i] ?? (data.left[i] + data.right[i]) / 2;
      const y = data.y?.[i] ?? (data.bottom[i] + data.top[i]) / 2;
      return [box.x + view.frame.x_scale.compute(x), box.y + view.frame.y_scale.compute(y)];
    }
    throw new Error(`Nothing in the ${name} chooses ${pick}`);
  },
};
