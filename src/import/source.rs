//! From the bytes of a file to rows of tidy text, whatever its format.

use std::borrow::Cow;
use std::io::Read;

use csv::StringRecord;
use unicode_normalization::UnicodeNormalization;

use super::report::Problem;
use super::{Options, Report, Stop, delimited, json, workbook};
use crate::input::decoded;

/// Rows that are not blank.
#[derive(Default)]
pub struct Grid {
    pub rows: Vec<Row>,
    /// The names of the columns, if the format keeps them apart from the rows.
    pub header: Option<Row>,
}

#[derive(Default)]
pub struct Row {
    pub line: u64,
    cells: StringRecord,
    /// The cells that the format itself marks as fractions, so that their decimal mark is a point.
    pub fractions: Vec<usize>,
    pub fault: Option<Box<Problem>>,
}

impl Row {
    pub fn new(line: u64, cells: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut row = Self { line, ..Self::default() };
        cells.into_iter().for_each(|cell| row.cells.push_field(&tidy(cell.as_ref())));
        row
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).unwrap_or("")
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter()
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells().filter(|cell| !cell.is_empty())
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    pub fn is_blank(&self) -> bool {
        self.cells.as_slice().is_empty() && self.fault.is_none()
    }
}

pub fn read(bytes: &[u8], options: &Options, report: &mut Report) -> Result<Grid, Stop> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return workbook::read(bytes, options, report);
    }
    if options.sheet.is_some() {
        return Err(Stop::Unsettled("--sheet is for a workbook, and this file is none".to_owned()));
    }
    let text = decode(bytes, options, report)?.replace("\r\n", "\n").replace('\r', "\n");
    if bytes.starts_with(b"%PDF") || text.chars().take(2000).filter(|letter| letter < &'\t').count() > 20 {
        return Err(Stop::Unreadable(
            "this is not CSV, JSON or a workbook: unpack it or export it".to_owned(),
        ));
    }
    Ok(if json::is_json(&text) {
        json::read(&text, report)?
    } else {
        delimited::read(&text, options, report)
    })
}

/// Bytes of an unknown code page become U+FFFD, which stops the import only in a column that is used.
fn decode(bytes: &[u8], options: &Options, report: &mut Report) -> Result<String, Stop> {
    if let Some(encoding) = options.encoding {
        return Ok(encoding.decode(bytes).0.into_owned());
    }
    let mut utf8 = Vec::new();
    decoded(bytes)
        .and_then(|mut reader| reader.read_to_end(&mut utf8))
        .map_err(|error| Stop::Unreadable(error.to_string()))?;
    Ok(String::from_utf8(utf8).unwrap_or_else(|error| {
        report.say("some text is not UTF-8, but none in the cells that were used (--encoding)");
        String::from_utf8_lossy(error.as_bytes()).into_owned()
    }))
}

/// One spelling for text that looks the same: composed accents, narrow letters, single spaces and nothing invisible.
pub fn tidy(text: &str) -> Cow<'_, str> {
    // Exporters write ="007" to keep a spreadsheet from reading a number.
    let text = text.trim();
    let text = text.strip_prefix("=\"").and_then(|inner| inner.strip_suffix('"')).map_or(text, str::trim);
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) && !text.contains("  ") {
        return text.into();
    }
    let plain = text.nfc().filter_map(|letter| match letter {
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(letter as u32 - 0xfee0),
        '\u{2010}'..='\u{2014}' | '\u{2212}' => Some('-'),
        '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{ad}' => None,
        _ if letter.is_control() => Some(' '),
        _ => Some(letter),
    });
    plain.collect::<String>().split_whitespace().collect::<Vec<_>>().join(" ").into()
}

/// Whether a cell says that it has no value.
pub fn is_missing(text: &str) -> bool {
    ["", "-", "--", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"]
        .iter()
        .any(|word| word.eq_ignore_ascii_case(text))
}
