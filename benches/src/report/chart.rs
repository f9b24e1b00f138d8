//! One SVG with a panel of bars for each workload that has peers.

use super::table::{Ratios, Table};
use crate::kind::Kind;

const COLUMNS: usize = 2;
const PANEL_WIDTH: usize = 410;
const MARGIN: usize = 10;
const HEADING_HEIGHT: usize = 46;
const BAR_PITCH: usize = 24;
const PANEL_GAP: usize = 22;
const LABEL_WIDTH: usize = 116;
const LONGEST_BAR: f64 = 200.0;
// An image cannot know the colour of its page, so these are mid tones that show on any.
const TEXT: &str = "#757e89";
const OURS: &str = "#2f81f7";
const THEIRS: &str = "#8c959f";

pub fn svg(tables: &[Table]) -> String {
    let charted: Vec<&Table> =
        tables.iter().filter(|table| table.ratios == Ratios::ToPeers).collect();
    let (mut panels, mut top) = (String::new(), MARGIN);
    for band in charted.chunks(COLUMNS) {
        for (column, table) in band.iter().enumerate() {
            let left = MARGIN + column * PANEL_WIDTH;
            panels += &format!("<g transform=\"translate({left} {top})\">\n{}</g>\n", panel(table));
        }
        let bars = band.iter().map(|table| table.rows.len()).max().unwrap_or(0);
        top += HEADING_HEIGHT + bars * BAR_PITCH + PANEL_GAP;
    }
    let width = COLUMNS * PANEL_WIDTH;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{top}\" \
         viewBox=\"0 0 {width} {top}\" role=\"img\" fill=\"{TEXT}\" font-size=\"13\" \
         font-family=\"system-ui, Helvetica, Arial, sans-serif\">\n\
         <title>esubd beside its peers</title>\n{panels}</svg>\n"
    )
}

fn panel(table: &Table) -> String {
    let metric = table.headline;
    let better = if metric.more_is_better() { "more" } else { "less" };
    let mut svg = format!(
        "<text y=\"16\" font-size=\"16\" font-weight=\"bold\">{}</text>\n\
         <text y=\"35\">{}, {better} is better</text>\n",
        table.title,
        metric.heading(),
    );
    let bars = || table.rows.iter().filter_map(|row| Some((row, row.get(metric)?)));
    let largest = bars().map(|(_, value)| value).fold(f64::MIN_POSITIVE, f64::max);
    for (index, (row, value)) in bars().enumerate() {
        let name = &row.name;
        let top = HEADING_HEIGHT + index * BAR_PITCH;
        let (baseline, length) = (top + 13, (value / largest * LONGEST_BAR).max(1.0));
        let (colour, style) = match row.kind {
            Kind::Esubd => (OURS, format!(" fill=\"{OURS}\" font-weight=\"bold\"")),
            _ => (THEIRS, String::new()),
        };
        svg += &format!(
            "<text y=\"{baseline}\"{style}>{name}</text>\n\
             <rect x=\"{LABEL_WIDTH}\" y=\"{top}\" width=\"{length:.1}\" height=\"17\" rx=\"2\" \
             fill=\"{colour}\"/>\n\
             <text x=\"{:.1}\" y=\"{baseline}\"{style}>{}</text>\n",
            LABEL_WIDTH as f64 + length + 6.0,
            metric.format(value),
        );
    }
    svg
}
