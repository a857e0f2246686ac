// A Flot plugin that sets the bars of a category side by side. asv's page uses the orderBars plugin
// for this, which Debian does not package.
jQuery.plot.plugins.push({
  name: "barsSideBySide",
  init(plot) {
    plot.hooks.processDatapoints.push((_, series, { points, pointsize }) => {
      if (!series.bars.show) return;
      const all = plot.getData();
      const shift = (all.indexOf(series) - (all.length - 1) / 2) * series.bars.barWidth;
      for (let i = 0; i < points.length; i += pointsize) {
        if (points[i] !== null) points[i] += shift;
      }
    });
  },
});
