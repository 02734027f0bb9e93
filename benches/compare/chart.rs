//! A pair of bars for each load that has a peer, as SVG.

use crate::table::Lead;

const WIDTH: f64 = 720.0;
const LABELS: f64 = 240.0;
const LONGEST_BAR: f64 = 360.0;
const BAR: usize = 18;
const GROUP: usize = 2 * BAR + 16;
const TOP: usize = 48;

pub fn draw(leads: &[Lead<'_>]) -> String {
    let unit = LONGEST_BAR / leads.iter().map(|lead| lead.factor).fold(1.0, f64::max);
    let text = |x: f64, top: usize, words: &str| format!(r#"<text x="{x:.0}" y="{}">{words}</text>"#, top + 13);
    let bar = |top: usize, length: f64, colour: &str, words: &str| {
        let width = length * unit;
        let height = BAR - 2;
        let label = text(LABELS + width + 6.0, top, words);
        format!(r#"<rect x="{LABELS}" y="{top}" width="{width:.0}" height="{height}" fill="{colour}"/>{label}"#)
    };
    let group = |(index, Lead { load, peer, factor }): (usize, &Lead<'_>)| {
        let top = TOP + index * GROUP;
        let own = bar(top, *factor, "#0969da", &format!("weir, {factor:.2}×"));
        let other = bar(top + BAR, 1.0, "#afb8c1", peer);
        format!("{}{own}{other}\n", text(16.0, top + BAR / 2, load))
    };
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n<g font-weight=\"bold\">{}</g>\n{}</svg>\n",
        TOP + leads.len() * GROUP,
        text(16.0, 14, "Bytes served per CPU-second, as a multiple of the peer's"),
        leads.iter().enumerate().map(group).collect::<String>(),
    )
}
