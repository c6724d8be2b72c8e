//! Prints records as tables or as JSON Lines.

use std::io::{self, BufWriter, Stdout, Write};

use comfy_table::{CellAlignment, Table, presets::NOTHING};
use serde::Serialize;

use super::{arguments::Format, counted};
use crate::model::Horizon;
use crate::monitor::{Alert, Assessment, Quality};
use crate::text::figure;

pub struct Output {
    format: Format,
    out: BufWriter<Stdout>,
    failed_figures: u64,
}

pub fn json_line(out: &mut impl Write, record: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, record)?;
    out.write_all(b"\n")
}

impl Output {
    pub fn new(format: Format) -> Self {
        Self { format, out: BufWriter::new(io::stdout()), failed_figures: 0 }
    }

    /// Alerts are not held back, since the events may be coming from a live pipe.
    pub fn alert(&mut self, alert: &Alert) -> io::Result<()> {
        let Alert { time, name, portfolio, severity, summary, .. } = alert;
        match self.format {
            Format::Json => json_line(&mut self.out, alert)?,
            Format::Table => {
                let status = alert.status.as_str().to_uppercase();
                writeln!(
                    self.out,
                    "{time:.0}  {status:8}  {name} on {portfolio} ({severity})\n  {summary}\n"
                )?;
            }
        }
        self.out.flush()
    }

    pub fn assessment(&mut self, assessment: &Assessment) -> io::Result<()> {
        self.failed_figures += assessment.qualities().filter(|quality| quality.failed()).count() as u64;
        match self.format {
            Format::Json => json_line(&mut self.out, assessment),
            Format::Table => writeln!(self.out, "{}", tabulate(assessment)),
        }
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.out.flush()?;
        anyhow::ensure!(
            self.failed_figures == 0,
            "{} could not be computed",
            counted(self.failed_figures, "figure")
        );
        Ok(())
    }
}

fn tabulate(assessment: &Assessment) -> String {
    let Assessment { portfolio, reserve, .. } = assessment;
    let list = |items: Vec<String>| items.join(", ");
    let mut text = format!(
        "Portfolio {portfolio}{}{}\n  Reserve      {}\n  Obligors     {}\n  Environment  {}\n",
        assessment.time.map_or_else(String::new, |time| format!(" at {time:.0}")),
        if assessment.events > 0 {
            format!(", after {}", counted(assessment.events, "event"))
        } else {
            String::new()
        },
        figure(*reserve, 7),
        list(
            assessment
                .obligors
                .iter()
                .map(|(name, count)| format!("{name} {}", figure(*count as f64, 1)))
                .collect()
        ),
        list(
            assessment
                .environment
                .iter()
                .map(|(name, chance)| format!("{name} {}", figure(*chance, 4)))
                .collect()
        ),
    );
    let mut notes: Vec<String> = Vec::new();
    let mut described = |value: Option<f64>, digits: usize, quality: &Quality| {
        let note = quality.reason.clone().or(quality.warning.map(str::to_owned)).map(|note| {
            let index = notes.iter().position(|known| *known == note).unwrap_or(notes.len());
            notes.extend((index == notes.len()).then_some(note));
            format!(" [{}]", index + 1)
        });
        let method = quality.method.map_or("", Into::into).to_owned()
            + if quality.incremental { ", incremental" } else { "" };
        [
            shown(value, digits) + &note.unwrap_or_default(),
            quality.error.map_or_else(String::new, |e| figure(e, 2)),
            method,
        ]
    };

    let states = assessment
        .ruin
        .iter()
        .take(1)
        .flat_map(|ruin| &ruin.by_state)
        .map(|(state, _)| format!("If {state}"));
    let header =
        ["Horizon", "Ruin probability", "Error", "Method"].map(str::to_owned).into_iter().chain(states);
    let rows = assessment.ruin.iter().map(|ruin| {
        let by_state =
            ruin.by_state.iter().map(|(_, given)| probability(given.probability, &given.quality, 3));
        let mut overall = described(ruin.overall.probability, 4, &ruin.overall.quality);
        if ruin.overall.quality.warning.is_none() && ruin.overall.probability.is_some() {
            overall[0] = probability(ruin.overall.probability, &ruin.overall.quality, 4);
        }
        [horizon(ruin.horizon)].into_iter().chain(overall).chain(by_state).collect()
    });
    text += &table(header.collect(), rows.collect());

    let header = ["Horizon", "Level", "Required capital", "Error", "Method", "Reserve less capital"];
    let rows = assessment.capital.iter().map(|capital| {
        let required = described(capital.required, 6, &capital.quality);
        let surplus = capital.required.map_or_else(String::new, |required| figure(reserve - required, 6));
        [horizon(capital.horizon), capital.level.to_string()]
            .into_iter()
            .chain(required)
            .chain([surplus])
            .collect()
    });
    text += &table(header.map(str::to_owned).into(), rows.collect());
    text + &notes.iter().zip(1..).map(|(note, number)| format!("  [{number}] {note}\n")).collect::<String>()
}

fn shown(value: Option<f64>, digits: usize) -> String {
    value.map_or_else(|| "none".to_owned(), |value| figure(value, digits))
}

/// A probability that is smaller than its error has no digit worth showing.
fn probability(value: Option<f64>, quality: &Quality, digits: usize) -> String {
    match value.zip(quality.error) {
        Some((value, error)) if value < error => format!("< {}", figure((value + error).max(1e-9), 2)),
        _ => shown(value, digits),
    }
}

fn horizon(horizon: Horizon) -> String {
    match horizon {
        Horizon::Years(years) => format!("{} y", figure(years, 4)),
        Horizon::Infinite => "inf".to_owned(),
    }
}

fn table(header: Vec<String>, rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_cell_alignment(CellAlignment::Right);
        column.set_padding((2, 0));
    }
    format!("\n{}\n", table.trim_fmt())
}
