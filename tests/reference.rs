//! Cases with independently computed answers, in `tests/reference/`: NAME.toml, NAME.expected.json, and for a stream,
//! NAME.jsonl. Each figure must be within its tolerance, and its stated error must cover the true value.

mod common;

use std::path::Path;

use common::{project_file, ruinwatch};
use jiff::Timestamp;
use serde_json::Value;

/// Follows keys, and picks from a list the entry that has the given fields.
fn locate<'a>(record: &'a Value, path: &[Value]) -> &'a Value {
    path.iter().fold(record, |holder, step| match step.as_object() {
        Some(fields) => holder
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| fields.iter().all(|(k, v)| entry[k] == *v))
            .unwrap(),
        None => holder.get(step.as_str().unwrap()).unwrap(),
    })
}

fn check_figure(case: &str, assessment: &Value, check: &Value) {
    let path = check["path"].as_array().unwrap();
    let (got, holder) = (locate(assessment, path), locate(assessment, &path[..path.len() - 1]));
    let Some(want) = check["value"].as_f64() else {
        return assert!(got.is_null() && holder["reason"].is_string(), "{case}: {holder}");
    };
    let number = |key: &str| check[key].as_f64().unwrap();
    let (miss, tolerance) =
        ((got.as_f64().unwrap() - want).abs(), (number("rel") * want.abs()).max(number("abs")));
    assert!(miss <= tolerance, "{case}: {got} against {check}");
    if ["probability", "required"].contains(&path[path.len() - 1].as_str().unwrap()) {
        let error = holder["error"].as_f64().unwrap();
        // `known` is how well the reference value itself is known. A simulated error is two standard deviations.
        let covered = if holder["method"] == "simulation" { 2.0 * error } else { error };
        assert!(
            error <= tolerance && miss <= covered + number("known") * want,
            "{case}: {holder} against {check}"
        );
    }
}

fn check_case(config: &Path) {
    let (case, events) = (config.to_str().unwrap(), config.with_extension("jsonl"));
    let expected: Value =
        serde_json::from_slice(&std::fs::read(config.with_extension("expected.json")).unwrap()).unwrap();
    for run in expected["runs"].as_array().unwrap() {
        let mut arguments =
            if events.exists() { vec!["replay", events.to_str().unwrap()] } else { vec!["assess"] };
        arguments.extend(["--config", case, "--format", "json"]);
        arguments.extend(run["until"].as_str().into_iter().flat_map(|until| ["--until", until]));
        let finished = ruinwatch(&arguments, b"").ok();
        let assessment = finished.records("assessment").pop().unwrap();
        run["checks"].as_array().unwrap().iter().for_each(|check| check_figure(case, &assessment, check));
        if let Some(alerts) = run["alerts"].as_array() {
            let pair = |status: &Value, time: &Value| {
                (status.clone(), time.as_str().unwrap().parse::<Timestamp>().unwrap())
            };
            let got: Vec<_> = finished
                .records("alert")
                .iter()
                .map(|alert| pair(&alert["status"], &alert["time"]))
                .collect();
            assert_eq!(
                got,
                alerts.iter().map(|alert| pair(&alert[0], &alert[1])).collect::<Vec<_>>(),
                "{case}"
            );
        }
    }
}

#[test]
fn every_reference_case_holds() {
    let files =
        std::fs::read_dir(project_file("tests/reference")).unwrap().map(|entry| entry.unwrap().path());
    let configs: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|extension| extension == "toml")).collect();
    assert!(configs.len() >= 31);
    configs.iter().for_each(|config| check_case(config));
}
