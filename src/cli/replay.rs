//! `replay`: the daemon's state machine, driven by a file.

use std::collections::HashMap;

use std::io::{BufWriter, Write};

use anyhow::{Context, ensure};
use jiff::Timestamp;
use tracing::{info, warn};

use super::output::{Output, create, json_line};
use super::{arguments::Replay, counted, progress};
use crate::config::Config;
use crate::input::Lines;
use crate::monitor::{DeadLetter, Monitor, Origin, Outcome, decode, unknown_portfolio};

/// Further rejections are still counted, and still written to `--dead-letters`.
const REJECTIONS_LOGGED: u64 = 1000;

pub fn run(config: &Config, arguments: &Replay) -> anyhow::Result<()> {
    let file = arguments.events.display().to_string();
    let unreadable = || format!("cannot read {file}");
    let mut lines = Lines::open(&arguments.events).with_context(unreadable)?;
    let mut dead_letters = arguments
        .dead_letters
        .as_deref()
        .map(|path| create("--dead-letters", path, [&arguments.events, &arguments.file.config]))
        .transpose()?;
    let mut monitors: HashMap<&str, Monitor> = config
        .portfolios
        .iter()
        .map(|portfolio| (portfolio.name.as_str(), Monitor::new(portfolio, &config.rules)))
        .collect();
    let mut output = Output::new(arguments.format.format);
    let (mut applied, mut late, mut duplicate, mut rejected, mut left_out) = (0, 0, 0, 0, 0);

    let progress = progress::bar(0, "Events");
    while let Some((line, bytes)) = lines.next().with_context(unreadable)? {
        progress.inc(1);
        let event = decode(bytes);
        if event.as_ref().is_ok_and(|event| arguments.until.is_some_and(|until| event.time > until)) {
            left_out += 1;
            continue;
        }
        let outcome = event.and_then(|event| match monitors.get_mut(event.portfolio.as_str()) {
            Some(monitor) => {
                monitor.apply(&event, Timestamp::now().max(arguments.until.unwrap_or(Timestamp::MIN)))
            }
            None => Err(unknown_portfolio(&event.portfolio, &config.portfolios)),
        });
        match outcome {
            Ok((outcome, alerts)) => {
                *match outcome {
                    Outcome::Applied => &mut applied,
                    Outcome::Late => &mut late,
                    Outcome::Duplicate => &mut duplicate,
                } += 1u64;
                alerts.iter().try_for_each(|alert| progress.suspend(|| output.alert(alert)))?;
            }
            Err(rejection) => {
                rejected += 1;
                if rejected <= REJECTIONS_LOGGED {
                    progress.suspend(|| warn!("{file} line {line}: rejected: {rejection}"));
                }
                if let Some(out) = &mut dead_letters {
                    let letters =
                        DeadLetter::all(&rejection, Origin::File { file: &file, line }, None, Some(bytes));
                    letters
                        .iter()
                        .try_for_each(|letter| json_line(out, letter))
                        .context("cannot write the dead letters")?;
                }
            }
        }
    }
    dead_letters.as_mut().map(BufWriter::flush).transpose().context("cannot write the dead letters")?;

    drop(progress);
    let mut solves = 0;
    for portfolio in &config.portfolios {
        let Some(monitor) = monitors.get_mut(portfolio.name.as_str()) else { continue };
        arguments.until.map(|until| monitor.advance(until)).transpose()?;
        output.assessment(&monitor.assess())?;
        solves += monitor.solves();
    }
    output.finish()?;
    info!(applied, late, duplicate, rejected, left_out, solves, "replayed {file}");
    if late > 0 {
        warn!(
            "{} came later than lateness allows, so counted from the window's edge: is the file in time order?",
            counted(late, "event")
        );
    }
    ensure!(rejected == 0, "{file}: {} rejected; the figures leave them out", counted(rejected, "line"));
    Ok(())
}
