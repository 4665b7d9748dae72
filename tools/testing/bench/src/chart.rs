// SPDX-License-Identifier: GPL-2.0

//! A bar chart of each filesystem's speed beside ext4's, as a self-contained SVG.

use crate::results::{Results, Row, BASELINE, RAW, SECONDS};

/// Colours that stay apart with the common kinds of colour blindness.
const COLOURS: [(&str, &str); 4] =
    [("simplefs", "#0072b2"), (BASELINE, "#999999"), ("xfs", "#e69f00"), ("btrfs", "#009e73")];
const WIDTH: f64 = 760.0;
const LEFT: f64 = 200.0;
const TOP: f64 = 64.0;
const BAR: f64 = 7.0;
const ROW: f64 = BAR * COLOURS.len() as f64 + 9.0;
/// Longer bars are cut here. Their labels still give the ratio.
const LONGEST: f64 = 5.0;

fn x_of(ratio: f64) -> f64 {
    LEFT + ratio.min(LONGEST) / LONGEST * (WIDTH - LEFT - 50.0)
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x=\"{x:.0}\" y=\"{y:.0}\" text-anchor=\"{anchor}\">{words}</text>\n")
}

fn bar(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!("<rect x=\"{x:.0}\" y=\"{y:.0}\" width=\"{width:.1}\" height=\"{height:.0}\" fill=\"{colour}\"/>\n")
}

fn bars(label: &str, row: &Row, top: f64) -> String {
    let mut svg = text(LEFT - 8.0, top + ROW / 2.0, "end", label);
    for (index, (subject, colour)) in COLOURS.into_iter().enumerate() {
        let Some(ratio) = row.ratio(subject, BASELINE).map(|ratio| ratio.estimate) else {
            continue;
        };
        let y = top + index as f64 * BAR;
        svg += &bar(LEFT, y, x_of(ratio) - LEFT, BAR - 1.0, colour);
        if index == 0 {
            svg += &text(x_of(ratio) + 4.0, y + BAR, "start", &format!("{ratio:.1}×"));
        }
    }
    svg
}

pub fn draw(results: &Results) -> String {
    let compared =
        results.tables.iter().filter(|table| !table.subjects.iter().any(|subject| subject == RAW));
    let rows: Vec<(String, &Row)> = compared
        .flat_map(|table| table.rows.iter().map(move |row| (table, row)))
        .filter(|(_, row)| row.unit == SECONDS && row.of(BASELINE).is_some())
        .map(|(table, row)| {
            (
                if table.suite == "aged" {
                    format!("aged {}", row.workload)
                } else {
                    row.workload.clone()
                },
                row,
            )
        })
        .collect();
    let bottom = TOP + rows.len() as f64 * ROW;
    let height = bottom + 26.0;
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         font-family=\"sans-serif\" font-size=\"12\">\n"
    );
    svg += &bar(0.0, 0.0, WIDTH, height, "white");
    svg +=
        &text(LEFT, 20.0, "start", "Speed as a multiple of ext4's, in one run. Longer is faster.");
    let was_run = |subject| rows.iter().any(|(_, row)| row.of(subject).is_some());
    for (index, (subject, colour)) in
        COLOURS.into_iter().filter(|(own, _)| was_run(own)).enumerate()
    {
        let x = LEFT + index as f64 * 100.0;
        svg += &(bar(x, 33.0, 12.0, 12.0, colour) + &text(x + 17.0, 43.0, "start", subject));
    }
    for ratio in (0..=LONGEST as u32).map(f64::from) {
        svg += &bar(
            x_of(ratio),
            TOP - 6.0,
            1.0,
            bottom - TOP + 6.0,
            if ratio == 1.0 { "#555555" } else { "#dddddd" },
        );
        svg += &text(x_of(ratio), bottom + 16.0, "middle", &format!("{ratio}×"));
    }
    for (index, (label, row)) in rows.iter().enumerate() {
        svg += &bars(label, row, TOP + index as f64 * ROW);
    }
    svg + "</svg>\n"
}
