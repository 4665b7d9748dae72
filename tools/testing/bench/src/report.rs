// SPDX-License-Identifier: GPL-2.0

//! The results as Markdown tables and as JSON.

use crate::ratio::Ratio;
use crate::results::{Results, Row, Series, Table, BASELINE, OURS, RAW};
use serde_json::{json, Value};

fn line(cells: impl IntoIterator<Item = String>) -> String {
    cells.into_iter().fold("|".to_owned(), |line, cell| format!("{line} {cell} |")) + "\n"
}

fn heading(first: &str, columns: &[String]) -> String {
    line([first.to_owned()].into_iter().chain(columns.iter().cloned()))
        + "|---"
        + &"|---".repeat(columns.len())
        + "|\n"
}

fn times(ratio: Option<Ratio>) -> String {
    ratio.map_or(String::new(), |ratio| ratio.to_string())
}

fn value(series: &Series) -> String {
    let (median, spread) = (series.median(), series.spread() * 100.0);
    let digits = if median.abs() < 10.0 { 2 } else { 0 };
    if series.values.len() > 1 {
        format!("{median:.digits$} ±{spread:.0}%")
    } else {
        format!("{median:.digits$}")
    }
}

fn counters(series: &Series) -> String {
    series.counters().map_or(String::new(), |counters| {
        format!(
            "{:.1} / {:.0} / {:.0}",
            counters.kib_written / 1024.0,
            counters.requests,
            counters.flushes
        )
    })
}

fn cells<'a>(
    table: &'a Table,
    row: &'a Row,
    cell: fn(&Series) -> String,
) -> impl Iterator<Item = String> + 'a {
    table.subjects.iter().map(move |subject| row.of(subject).map_or(String::new(), cell))
}

fn medians(table: &Table) -> String {
    let has = |subject: &str| table.subjects.iter().any(|own| own == subject);
    let others: Vec<&str> =
        [BASELINE, RAW].into_iter().filter(|other| has(OURS) && has(other)).collect();
    let has_best = has(OURS) && table.subjects.len() > others.len() + 1;
    let mut columns = table.subjects.clone();
    columns.extend(others.iter().map(|other| format!("Against {other}")));
    columns.extend(has_best.then(|| "Against the best peer".into()));

    let mut text = heading("Workload", &columns);
    for row in &table.rows {
        let ratios = others
            .iter()
            .map(|other| row.ratio(OURS, other))
            .chain(has_best.then(|| row.ratio_to_best()));
        text += &line(
            [format!("{} ({})", row.workload, row.unit)]
                .into_iter()
                .chain(cells(table, row, value))
                .chain(ratios.map(times)),
        );
    }
    let means: Vec<String> = (table.subjects.iter().filter(|other| *other != OURS))
        .filter_map(|other| Some(format!("{:.2}× {other}", table.mean_ratio(OURS, other)?)))
        .collect();
    if !means.is_empty() {
        text += &format!("\nGeometric mean of {OURS}'s speed: {}.\n", means.join(", "));
    }
    let gains: Vec<String> = (table.subjects.iter())
        .filter_map(|subject| Some(format!("{subject} {}", table.thread_gain(subject)?)))
        .collect();
    if !gains.is_empty() {
        text += &format!("\nTwo threads against one: {}.\n", gains.join(", "));
    }
    text
}

fn disk_work(table: &Table) -> String {
    let counted =
        table.rows.iter().filter(|row| row.series.iter().any(|series| series.counters().is_some()));
    let lines: String = counted
        .map(|row| line([row.workload.clone()].into_iter().chain(cells(table, row, counters))))
        .collect();
    if lines.is_empty() {
        lines
    } else {
        format!("\n{}{lines}", heading("MiB written / requests / flushes", &table.subjects))
    }
}

pub fn tables(results: &Results) -> String {
    let section =
        |table: &Table| format!("### {}\n\n{}{}", table.suite, medians(table), disk_work(table));
    results.tables.iter().map(section).collect::<Vec<_>>().join("\n")
}

pub fn json(results: &Results) -> Value {
    let series = |series: &Series| {
        let counters = series.counters().map(|counters| {
            json!({
                "kib_read": counters.kib_read,
                "kib_written": counters.kib_written,
                "requests": counters.requests,
                "flushes": counters.flushes,
            })
        });
        let fields = json!({ "values": series.values, "median": series.median(), "spread": series.spread(), "disk": counters });
        (series.subject.clone(), fields)
    };
    let row = |row: &Row| {
        json!({
            "workload": row.workload,
            "unit": row.unit,
            "subjects": row.series.iter().map(series).collect::<Value>(),
            "against_ext4": row.ratio(OURS, BASELINE).map(|ratio| ratio.estimate),
            "against_best_peer": row.ratio_to_best().map(|ratio| ratio.estimate),
            "against_best_peer_interval": row.ratio_to_best().and_then(|ratio| ratio.interval),
        })
    };
    let table = |table: &Table| {
        let rows: Value = table.rows.iter().map(row).collect();
        (
            table.suite.clone(),
            json!({ "mean_against_ext4": table.mean_ratio(OURS, BASELINE), "workloads": rows }),
        )
    };
    results.tables.iter().map(table).collect()
}

#[test]
fn a_lone_peer_gets_a_ratio() {
    use crate::results::{Recorder, SECONDS};
    let mut results = Results::default();
    for (subject, seconds) in [(OURS, 1.0), ("xfs", 2.0)] {
        Recorder::new(&mut results, "core", subject).record("work", SECONDS, seconds, None);
    }
    assert!(tables(&results).contains("| work (s) | 1.00 | 2.00 | 2.00× |"));
}
