//! Runs the tutorial's commands, and `fit` with what users give it.

mod common;

use common::{command, finish, project_file, ruinwatch, write};
use serde_json::json;
use tempfile::TempDir;

#[test]
fn the_tutorial_does_what_it_says() {
    let (folder, tutorial) =
        (TempDir::new().unwrap(), std::fs::read_to_string(project_file("docs/tutorial.md")).unwrap());
    let mut printed = Vec::new();
    for line in tutorial.lines().filter_map(|line| line.strip_prefix("ruinwatch ")) {
        let (words, target) = line.split_once(" > ").unwrap_or((line, "printed"));
        let example = project_file("config/history.toml");
        let word = |word| if word == "config/history.toml" { example.to_str().unwrap() } else { word };
        let mut command = command(&words.split(' ').map(word).collect::<Vec<_>>());
        command.current_dir(folder.path());
        let stdout = finish(command, b"").ok().stdout;
        write(folder.path(), target, &stdout);
        printed.push(stdout);
    }
    let [_, _, fitted, tested, early, later, _, flat, _, _, loans, reverse] = &printed[..] else {
        panic!("{} commands", printed.len())
    };
    assert!(
        fitted.contains(r#"states = ["calm", "stress"]"#)
            && !fitted.contains("ASSUMED:")
            && early.contains("ASSUMED:"),
        "{fitted}"
    );
    assert!(
        tested.contains("Accepted") && later.contains("Accepted") && flat.contains("Rejected"),
        "{tested}{later}{flat}"
    );
    assert!(loans.contains("Required capital") && reverse.contains("more default"), "{loans}{reverse}");
    let report = std::fs::read_to_string(folder.path().join("report.html")).unwrap();
    assert!(report.matches("<svg").count() == 5 && !report.contains("NaN") && !report.contains("http"));
}

const BASE: &str = r##"
kafka: {brokers: "somewhere:9092", properties: {client.rack: east}}
portfolios:
  - name: "<p>\"#"
    start: 1990-01-01
    reserve: 70
    horizons: [6mo]
    environment: {kind: markov, states: [bad, good], prior: [0.2, 0.8], generator: [[-1, 1], [0.4, -0.4]]}
    segments:
      - {name: "a\"#\\", obligors: 1000, default_rate: [0.06, 0.01], income: [0.02, 0.03], loss: {kind: exponential, mean: 1}}
  - {name: idle, reserve: 1, segments: [{name: s, income: 2}]}
alerts:
  - {name: "<Bad>", measure: environment_probability, state: bad, above: 0.9, portfolios: "<p>\"#"}
"##;

#[test]
fn a_fit_keeps_what_the_given_configuration_says_and_names_stay_text() {
    let folder = TempDir::new().unwrap();
    let base = &write(folder.path(), "base.yaml", BASE);
    let events =
        ruinwatch(&["simulate", "--config", base, "--years", "30", "--portfolio", "<p>\"#"], b"").ok().stdout;
    let fit = |flags: &[&str]| {
        let record = ruinwatch(
            &[&["fit", "--config", base, "--format", "json", "-"], flags].concat(),
            events.as_bytes(),
        )
        .ok()
        .records("fit")
        .remove(0);
        let config = write(folder.path(), "fitted.toml", record["config"].as_str().unwrap());
        (
            ruinwatch(&["check", "--config", &config, "--format", "json"], b"")
                .ok()
                .records("check")
                .remove(0),
            record,
            config,
        )
    };
    let (checked, record, _) = fit(&["--states", "1"]);
    assert_eq!(
        (&checked["portfolios"], &checked["alerts"], &record["assumed"]),
        (&json!(2), &json!(0), &json!(["no rule \"<Bad>\""]))
    );
    let (checked, record, config) = fit(&[]);
    assert_eq!(
        (&checked["alerts"], &record["portfolios"][0]["states"]),
        (&json!(1), &json!(["good", "bad"]))
    );
    for kept in [
        "somewhere:9092",
        "\"client.rack\" = \"east\"",
        "reserve = 70",
        "obligors = 1000",
        "income = [0.03, 0.02]",
        "\"6mo\"",
    ] {
        assert!(record["config"].as_str().unwrap().contains(kept), "{kept} in {}", record["config"]);
    }
    let report = folder.path().join("report.html");
    ruinwatch(
        &["backtest", "--config", &config, "--report", report.to_str().unwrap(), "-"],
        events.as_bytes(),
    )
    .ok();
    let report = std::fs::read_to_string(report).unwrap();
    assert!(
        report.contains("&lt;p&gt;&quot;#") && report.contains("&lt;Bad&gt;") && !report.contains("<Bad>")
    );
}

#[test]
fn what_cannot_be_fitted_says_why() {
    let event = |id: u32, kind: &str| {
        format!(
            "{}\n",
            json!({"id": id, "time": format!("202{id}-01-01"), "portfolio": "p", "type": kind, "segment": "a", "amount": 1})
        )
    };
    for (events, status, cause) in [
        ("loan,date\n".to_owned(), 1, "ruinwatch import"),
        (event(0, "heartbeat") + &event(1, "heartbeat"), 1, "no default or loss"),
        (event(0, "loss"), 1, "heartbeat"),
        (event(0, "default") + &event(1, "default"), 2, "--obligors a=N"),
    ] {
        let refused = ruinwatch(&["fit", "-"], events.as_bytes());
        assert!(
            refused.status == status && refused.stderr.contains(cause) && refused.stdout.is_empty(),
            "{}",
            refused.stderr
        );
    }
}

fn loss(id: usize, time: &str, amount: f64) -> String {
    format!(
        "{}\n",
        json!({"id": id, "time": time, "portfolio": "p", "type": "loss", "segment": "a", "amount": amount})
    )
}

fn fitted(flags: &[&str], events: &str) -> serde_json::Value {
    ruinwatch(&[&["fit", "--format", "json", "-"], flags].concat(), events.as_bytes())
        .ok()
        .records("fit")
        .remove(0)
}

#[test]
fn losses_that_are_dated_by_year_count_for_whole_years_and_until_keeps_the_quiet_time() {
    let rates = |record: &serde_json::Value| -> Vec<f64> {
        record["portfolios"][0]["streams"][0]["rates"]
            .as_array()
            .unwrap()
            .iter()
            .map(|rate| rate["value"].as_f64().unwrap().round())
            .collect()
    };
    for day in ["01-01", "12-31"] {
        let events: String =
            (0..400).map(|id| loss(id, &format!("{}-{day}", 2000 + id / 20), 12_345.678)).collect();
        assert_eq!(rates(&fitted(&["--until", "2010-06-30"], &events)), [20.0]);
        let record = fitted(&[], &events);
        assert!(
            rates(&record) == [20.0] && record["config"].as_str().unwrap().contains("amount = 12345.678"),
            "{record}"
        );
    }
    let events: String =
        (0..21).map(|id| loss(id, &format!("{}-01-{:02}", 2000 + id / 20 * 15, id + 1), 1.0)).collect();
    assert_eq!(rates(&fitted(&["--until", "2010-01-01", "--states", "1"], &events)), [2.0]);
}

#[test]
fn a_configured_risk_that_has_had_no_loss_is_kept() {
    let folder = TempDir::new().unwrap();
    let law = "{kind: fixed, amount: 5000000}";
    let segments = format!(
        "[{{name: a, default_rate: 0.003, loss: {law}}}, {{name: new, obligors: 0, other_rate: 0.004, other_loss: {law}}}]"
    );
    let base = write(
        folder.path(),
        "base.yaml",
        format!("portfolios: [{{name: p, reserve: 1, segments: {segments}}}]"),
    );
    let events: String =
        (0..20).map(|id| loss(id, &format!("{}-03-01", 2000 + id), id as f64 + 1.0)).collect();
    let config = fitted(&["--config", &base], &events)["config"].as_str().unwrap().to_owned();
    assert!(
        config.contains("default_rate = 0.003")
            && config.contains("other_rate = 0.004")
            && config.matches("5000000").count() == 2,
        "{config}"
    );
}
