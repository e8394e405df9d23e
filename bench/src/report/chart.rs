//! A bar chart, as an SVG that needs no other file.

use super::findings::Series;
use super::statistics::Spread;

const WIDTH: f64 = 760.0;
const BARS_FROM: f64 = 270.0;
const BARS_WIDTH: f64 = 400.0;
const ROW: f64 = 19.0;

const STYLE: &str = "\
    text { font: 12px system-ui, sans-serif; fill: #1f2328 }
    .head { font-weight: 600 } .page { fill: #fff } .ours { fill: #0969da } .other { fill: #afb8c1 }
    line { stroke: #1f2328 }
    @media (prefers-color-scheme: dark) {
      text { fill: #e6edf3 } .page { fill: #0d1117 } .ours { fill: #4493f8 } .other { fill: #59636e }
      line { stroke: #e6edf3 }
    }";

/// A group of bars for each table and measure. A bar is a median; its line spans the rounds.
pub fn chart(title: &str, series: &[Series]) -> String {
    let most = series
        .iter()
        .flat_map(|series| &series.rounds)
        .fold(f64::MIN_POSITIVE, |a, &b| a.max(b));
    let x = |value: f64| (BARS_FROM + BARS_WIDTH * value / most).round();
    let mut groups = Vec::new();
    for series in series {
        if !groups.contains(&(&series.table, &series.measure)) {
            groups.push((&series.table, &series.measure));
        }
    }

    let mut shapes = vec![format!(
        r#"<text class="head" x="12" y="22">{title}</text>"#
    )];
    let mut y = 40.0;
    for (table, measure) in groups {
        shapes.push(format!(
            r#"<text class="head" x="12" y="{}">{measure}</text>"#,
            y + 12.0
        ));
        let bars = series
            .iter()
            .filter(|series| (&series.table, &series.measure) == (table, measure));
        let mut bars: Vec<_> = bars
            .filter_map(|series| Some((series, Spread::of(series.rounds.clone())?)))
            .collect();
        bars.sort_by(|a, b| b.1.median.total_cmp(&a.1.median));
        for (series, spread) in bars {
            let class = if series.contender.is_ours() {
                "ours"
            } else {
                "other"
            };
            let (name, value) = (series.contender.title(), series.unit.show(spread.median));
            let (least, most, width) = (
                x(spread.least),
                x(spread.most),
                x(spread.median) - BARS_FROM,
            );
            let (middle, baseline, name_end, value_start) =
                (y + 8.0, y + 12.0, BARS_FROM - 8.0, most + 6.0);
            shapes.extend([
                format!(r#"<text x="{name_end}" y="{baseline}" text-anchor="end">{name}</text>"#),
                format!(
                    r#"<rect class="{class}" x="{BARS_FROM}" y="{y}" width="{width}" height="15"/>"#
                ),
                format!(r#"<line x1="{least}" x2="{most}" y1="{middle}" y2="{middle}"/>"#),
                format!(r#"<text x="{value_start}" y="{baseline}">{value}</text>"#),
            ]);
            y += ROW;
        }
        y += ROW;
    }
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" viewBox="0 0 {WIDTH} {y}" role="img">
<title>{title}</title>
<style>{STYLE}</style>
<rect class="page" width="{WIDTH}" height="{y}"/>
{}
</svg>
"#,
        shapes.join("\n")
    )
}
