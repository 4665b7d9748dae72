// SPDX-License-Identifier: GPL-2.0

//! The map as a picture that needs no script, font or style sheet from elsewhere.

use super::survey::{range, Area, ChosenFile, Content, Survey};
use crate::runs::span;
use simplefs_engine::engine::BLOCK_BYTES;
use simplefs_host::Size;
use std::collections::BTreeMap;

const LEFT: f64 = 32.0;
const WIDTH: f64 = 896.0;
const RIGHT: f64 = LEFT + WIDTH;
const LINE: f64 = 22.0;

const COLUMNS: u64 = 64;
const ROWS: u64 = 16;
/// From one cell of the data region to the next.
const PITCH: f64 = 13.0;
/// How many of a file's extents get a number and a line.
const LISTED_EXTENTS: usize = 9;

const INK: &str = "#1f2933";
const FAINT: &str = "#616e7c";
const EMPTY: &str = "#e8ecf1";
const UNWRITTEN: &str = "#f3a9a0";
/// In the order of the regions.
const AREA_COLOURS: [&str; 8] =
    ["#3e4c59", "#2a9d8f", "#8ab17d", "#b08968", "#7b8794", "#e08a3c", "#4f8fcf", "#3e4c59"];

const CHECKSUMS: &str = "#c2678d";

/// The regions, each with its colour.
fn coloured(survey: &Survey) -> impl Iterator<Item = (&Area, &'static str)> {
    let mut usual = AREA_COLOURS.into_iter();
    survey.areas.iter().filter_map(move |area| {
        let is_table = area.name == Content::Checksums.name();
        Some((area, if is_table { CHECKSUMS } else { usual.next()? }))
    })
}

fn colour_of(content: Content) -> &'static str {
    match content {
        Content::ChosenFile => "#d62f1f",
        Content::Checksums => CHECKSUMS,
        Content::Trees => "#f2c230",
        Content::Snapshots => "#8d5fc4",
        Content::Shared => "#3fb68b",
        Content::Files => "#4f8fcf",
    }
}

/// Text is already free of control characters; this keeps it from being markup.
fn xml(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// The end of a name, if the whole would run off the picture.
fn shortened(name: &str) -> String {
    match name.char_indices().nth_back(40) {
        Some((start, _)) if start > 0 => format!("…{}", &name[start..]),
        _ => name.into(),
    }
}

/// Draws from the top down. Boxes lie beneath everything else, in one path for each colour.
#[derive(Default)]
struct Canvas {
    boxes: BTreeMap<(bool, &'static str), String>,
    above: String,
    y: f64,
}

impl Canvas {
    fn fill(&mut self, colour: &'static str, (x, y): (f64, f64), width: f64, height: f64) {
        let round = |value: f64| (value * 10.0).round() / 10.0;
        let [x, y, width, height] = [x, y, width, height].map(round);
        *self.boxes.entry((colour != EMPTY, colour)).or_default() +=
            &format!("M{x} {y}h{width}v{height}h-{width}z");
    }

    fn text(&mut self, (x, y): (f64, f64), style: &str, text: &str) {
        self.above += &format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {style}>{}</text>\n", xml(text));
    }

    fn heading(&mut self, size: u32, title: &str, remark: &str) {
        self.y += 40.0;
        let (y, title, remark) = (self.y, xml(&shortened(title)), xml(remark));
        self.above += &format!(
            "<text x=\"{LEFT}\" y=\"{y}\"><tspan font-size=\"{size}\" font-weight=\"bold\">{title}</tspan>\
             <tspan dx=\"12\" fill=\"{FAINT}\">{remark}</tspan></text>\n"
        );
        self.y += 14.0;
    }

    fn badge(&mut self, (x, y): (f64, f64), number: usize) {
        self.above += &format!(
            "<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"7\" fill=\"{INK}\" stroke=\"#fff\"/>\n"
        );
        let style = r##"fill="#fff" font-size="10" font-weight="bold" text-anchor="middle""##;
        self.text((x, y + 3.6), style, &number.to_string());
    }

    /// The regions side by side: to scale, except that the smallest stay visible.
    fn disk(&mut self, survey: &Survey) {
        const LEAST: f64 = 7.0;
        let scale = (WIDTH + 1.0 - LEAST * survey.areas.len() as f64) / survey.blocks as f64;
        let mut x = LEFT;
        for (area, colour) in coloured(survey) {
            let width = LEAST + (area.blocks.end - area.blocks.start) as f64 * scale;
            self.fill(colour, (x, self.y), width - 1.0, 34.0);
            if width > 8.0 * area.name.len() as f64 {
                self.text(
                    (x + width / 2.0, self.y + 21.5),
                    r##"fill="#fff" text-anchor="middle""##,
                    area.name,
                );
            }
            x += width;
        }
        self.y += 42.0;
    }

    fn column_names(&mut self) {
        self.y += LINE - 4.0;
        for (x, anchor, name) in [
            (20.0, "start", "Region"),
            (310.0, "end", "Blocks"),
            (400.0, "end", "Size"),
            (420.0, "start", "Use"),
        ] {
            self.text((LEFT + x, self.y), &(faint(anchor) + r#" font-size="11""#), name);
        }
    }

    fn area(&mut self, area: &Area, colour: &'static str) {
        const SLICES: u64 = 64;
        const SLICE: f64 = 4.0;
        self.y += LINE;
        let (y, bar) = (self.y, LEFT + 420.0);
        self.fill(colour, (LEFT, y - 11.0), 12.0, 12.0);
        self.text((LEFT + 20.0, y), "", area.name);
        self.text((LEFT + 310.0, y), &faint("end"), &span(area.blocks.clone()));
        self.text((LEFT + 400.0, y), r#"text-anchor="end""#, &area.size().to_string());
        if area.capacity == 1 {
            return;
        }
        self.fill(EMPTY, (bar, y - 11.0), SLICES as f64 * SLICE, 12.0);
        for (index, fill) in area.fill(SLICES).enumerate().filter(|(_, fill)| *fill > 0.0) {
            let height = (12.0 * fill).max(2.0);
            self.fill(colour, (bar + index as f64 * SLICE, y + 1.0 - height), SLICE, height);
        }
        self.text((RIGHT, y), &faint("end"), &format!("{} used", area.use_in_words()));
    }

    /// Each cell fills from the bottom, with a band for each kind of content.
    fn data(&mut self, survey: &Survey) {
        const SIDE: f64 = PITCH - 1.0;
        let blocks = survey.cell_blocks(COLUMNS * ROWS);
        self.heading(15, "Data region", &format!("{} a square", Size::of_blocks(blocks)));
        let top = self.y;
        let corner = |block: u64| {
            let index = (block - survey.data.start) / blocks;
            let left = RIGHT + 1.0 - COLUMNS as f64 * PITCH;
            (left + (index % COLUMNS) as f64 * PITCH, top + (index / COLUMNS) as f64 * PITCH)
        };
        for (index, cell) in (0..).zip(survey.cells(blocks)) {
            let (x, y) = corner(cell.start);
            if index % (4 * COLUMNS) == 0 {
                self.text(
                    (x - 6.0, y + 10.0),
                    &(faint("end") + r#" font-size="10""#),
                    &cell.start.to_string(),
                );
            }
            self.fill(EMPTY, (x, y), SIDE, SIDE);
            let contents = survey.contents_of(cell.clone());
            let band = |count: u64| (SIDE * count as f64 / (cell.end - cell.start) as f64).max(2.0);
            let squeeze =
                (SIDE / contents.iter().map(|(_, count)| band(*count)).sum::<f64>()).min(1.0);
            let mut level = y + SIDE;
            for (content, count) in contents.into_iter().rev() {
                level -= band(count) * squeeze;
                self.fill(colour_of(content), (x, level), SIDE, band(count) * squeeze);
            }
            self.y = y + PITCH;
        }
        let mut marked = Vec::new();
        let extents = survey.file.iter().flat_map(|file| &file.extents).take(LISTED_EXTENTS);
        for (number, extent) in (1..).zip(extents) {
            let (x, y) = corner(extent.region.start.0);
            if !marked.contains(&(x, y)) {
                marked.push((x, y));
                self.badge((x, y), number);
            }
        }
    }

    fn legend(&mut self, survey: &Survey) {
        let used = survey
            .contents
            .iter()
            .map(|(content, runs)| (colour_of(*content), content.name(), runs.count()));
        let pitch = WIDTH / (survey.contents.len() + 1).max(6) as f64;
        self.y += LINE + 2.0;
        let mut x = RIGHT + 1.0 - COLUMNS as f64 * PITCH;
        for (colour, name, blocks) in used.chain([(EMPTY, "free", survey.free_blocks())]) {
            self.fill(colour, (x, self.y - 11.0), 12.0, 12.0);
            self.text((x + 18.0, self.y), "", name);
            self.text(
                (x + 18.0, self.y + 16.0),
                &faint("start"),
                &Size::of_blocks(blocks).to_string(),
            );
            x += (name.len() as f64 * 7.0 + 46.0).max(pitch * 0.7);
        }
        self.y += 16.0;
    }

    /// The file from its first byte to its last, and then a line for each extent.
    fn file(&mut self, file: &ChosenFile) {
        self.heading(15, &file.path, &file.summary());
        let Some(last) = file.extents.last() else { return };
        let scale = WIDTH / last.end().0.max(file.size.div_ceil(BLOCK_BYTES)) as f64;
        let top = self.y;
        self.fill(EMPTY, (LEFT, top), WIDTH, 22.0);
        self.y += 26.0;
        let mut drawn = 0.0;
        for (number, extent) in (1..).zip(&file.extents) {
            let (x, width) =
                (LEFT + extent.start.0 as f64 * scale, extent.region.blocks as f64 * scale);
            let colour = if extent.unwritten { UNWRITTEN } else { colour_of(Content::ChosenFile) };
            // Extents thinner than a pixel would only make the picture larger.
            if x + width >= drawn {
                self.fill(colour, (x, top), (width - 1.5).max(1.0), 22.0);
                drawn = x + width.max(1.0);
            }
            if number > LISTED_EXTENTS {
                continue;
            } else if width > 16.0 {
                self.badge((x + width / 2.0, top + 11.0), number);
            }
            self.y += LINE;
            let (y, inside) = (self.y, span(extent.start.0..extent.end().0));
            self.badge((LEFT + 7.0, y - 4.5), number);
            self.text((LEFT + 20.0, y), "", &format!("file blocks {inside}"));
            self.text(
                (LEFT + 400.0, y),
                r#"text-anchor="end""#,
                &Size::of_blocks(extent.region.blocks).to_string(),
            );
            let state = if extent.unwritten { ", unwritten" } else { "" };
            self.text(
                (LEFT + 420.0, y),
                &faint("start"),
                &format!("at disk blocks {}{state}", span(range(extent.region))),
            );
        }
        if let Some(more @ 1..) = file.extents.len().checked_sub(LISTED_EXTENTS) {
            self.y += LINE;
            self.text((LEFT + 20.0, self.y), &faint("start"), &format!("and {more} more"));
        }
    }
}

fn faint(anchor: &str) -> String {
    format!(r#"fill="{FAINT}" text-anchor="{anchor}""#)
}

pub(super) fn draw(survey: &Survey, name: &str) -> String {
    let mut canvas = Canvas::default();
    canvas.heading(20, name, &survey.summary());
    canvas.disk(survey);
    canvas.column_names();
    for (area, colour) in coloured(survey) {
        canvas.area(area, colour);
    }
    canvas.data(survey);
    canvas.legend(survey);
    if let Some(file) = &survey.file {
        canvas.file(file);
    }
    let (width, height) = (RIGHT + LEFT, canvas.y + 26.0);
    let boxes = canvas
        .boxes
        .iter()
        .map(|((_, colour), path)| format!("<path fill=\"{colour}\" d=\"{path}\"/>\n"));
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\" font-family=\"sans-serif\" font-size=\"13\" fill=\"{INK}\">\n\
         <title>The simplefs volume {}</title>\n\
         <rect width=\"{width}\" height=\"{height}\" rx=\"8\" fill=\"#fff\"/>\n{}{}</svg>\n",
        xml(name),
        String::from_iter(boxes),
        canvas.above,
    )
}
