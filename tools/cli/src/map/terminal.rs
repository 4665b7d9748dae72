// SPDX-License-Identifier: GPL-2.0

//! The map as text. Letters carry the meaning, so it needs no colour.

use super::survey::{range, ChosenFile, Content, Survey};
use crate::runs::span;
use simplefs_host::Size;
use std::fmt::{self, Display, Formatter};
use std::ops::Range;

const COLUMNS: usize = 64;
const ROWS: u64 = 16;
const BAR: u64 = 12;
const FREE: char = '.';
const PARTLY_FREE: char = '+';

pub(super) struct Drawing<'a> {
    pub survey: &'a Survey,
    pub name: &'a str,
    pub colour: bool,
}

/// A character, and the code of its colour.
type Mark = (char, u8);

fn mark_of(content: Content) -> Mark {
    match content {
        Content::ChosenFile => ('@', 91),
        Content::Checksums => ('k', 34),
        Content::Trees => ('d', 33),
        Content::Snapshots => ('s', 35),
        Content::Shared => ('c', 32),
        Content::Files => ('#', 36),
    }
}

impl Drawing<'_> {
    fn paint(&self, (symbol, code): Mark) -> String {
        if self.colour {
            format!("\x1b[{code}m{symbol}\x1b[0m")
        } else {
            symbol.into()
        }
    }

    fn regions(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let areas = &self.survey.areas;
        let width = areas.iter().map(|area| span(area.blocks.clone()).len()).max().unwrap_or(0);
        writeln!(out, "\n{:<17} {:>width$} {:>9}  Use", "Region", "Blocks", "Size")?;
        for area in areas {
            let bar = String::from_iter(area.fill(BAR).map(|fill| match fill {
                0.0 => FREE,
                1.0 => '#',
                _ => PARTLY_FREE,
            }));
            let (name, blocks, size) = (area.name, span(area.blocks.clone()), area.size());
            write!(out, "{name:<17} {blocks:>width$} {size:>9}")?;
            if area.capacity > 1 {
                write!(out, "  {bar} {}", area.use_in_words())?;
            }
            writeln!(out)?;
        }
        Ok(())
    }

    /// The chosen file always shows; otherwise, what the cell has most of.
    fn cell(&self, cell: Range<u64>) -> Mark {
        let contents = self.survey.contents_of(cell.clone());
        let used: u64 = contents.iter().map(|(_, count)| count).sum();
        match contents
            .iter()
            .max_by_key(|(content, count)| (*content == Content::ChosenFile, *count))
        {
            None => (FREE, 90),
            Some((Content::Files, _)) if used < cell.end - cell.start => {
                (PARTLY_FREE, mark_of(Content::Files).1)
            }
            Some((content, _)) => mark_of(*content),
        }
    }

    fn data(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let blocks = self.survey.cell_blocks(COLUMNS as u64 * ROWS);
        writeln!(out, "\nData, {} a character", Size::of_blocks(blocks))?;
        let cells = Vec::from_iter(self.survey.cells(blocks));
        let rows = Vec::from_iter(cells.chunks(COLUMNS).map(|row| {
            (row[0].start, Vec::from_iter(row.iter().map(|cell| self.cell(cell.clone()))))
        }));
        let width = self.survey.data.end.to_string().len();
        for alike in rows.chunk_by(|one, next| one.1 == next.1) {
            let shown = if alike.len() > 2 { &alike[..1] } else { alike };
            for (start, marks) in shown {
                writeln!(
                    out,
                    "{start:>width$} {}",
                    String::from_iter(marks.iter().map(|mark| self.paint(*mark)))
                )?;
            }
            if alike.len() > 2 {
                writeln!(out, "{:>width$} ({} more rows like that)", "", alike.len() - 1)?;
            }
        }
        writeln!(out)?;
        for (content, runs) in &self.survey.contents {
            let (mark, size) = (self.paint(mark_of(*content)), Size::of_blocks(runs.count()));
            let note =
                if *content == Content::Files { " (+ with free blocks among them)" } else { "" };
            writeln!(out, "{mark} {size:>10}  {}{note}", content.name())?;
        }
        writeln!(out, "{FREE} {:>10}  free", Size::of_blocks(self.survey.free_blocks()))
    }
}

fn extents(file: &ChosenFile, out: &mut Formatter<'_>) -> fmt::Result {
    writeln!(out, "\n{}: {}", file.path, file.summary())?;
    if !file.extents.is_empty() {
        writeln!(out, "{:>17} {:>21} {:>10}", "File blocks", "Disk blocks", "Size")?;
    }
    for extent in &file.extents {
        let (inside, on_disk) = (span(extent.start.0..extent.end().0), span(range(extent.region)));
        let size = Size::of_blocks(extent.region.blocks);
        let unwritten = if extent.unwritten { "  unwritten" } else { "" };
        let cloned = if extent.cloned { "  cloned" } else { "" };
        writeln!(out, "{inside:>17} {on_disk:>21} {size:>10}{unwritten}{cloned}")?;
    }
    Ok(())
}

impl Display for Drawing<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}: {}", self.name, self.survey.summary())?;
        self.regions(out)?;
        self.data(out)?;
        self.survey.file.as_ref().map_or(Ok(()), |file| extents(file, out))
    }
}
