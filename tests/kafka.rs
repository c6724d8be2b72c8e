//! The daemon on real Apache Kafka, with kcat as an independent producer. These tests fail if either is missing.
//!
//! ```sh
//! KAFKA_BROKERS=$(scripts/kafka start | tail -n 1) cargo test --test kafka
//! ```

mod common;

use std::process::Command;

use common::daemon::{Daemon, PATIENCE, read};
use common::{Finished, finish, json_lines, project_file, ruinwatch, write};
use nix::sys::signal::Signal;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};
use serde_json::Value;
use tempfile::TempDir;

/// A group and topics that no other test uses.
struct Site {
    brokers: String,
    prefix: String,
    folder: TempDir,
}

impl Site {
    fn new() -> Self {
        let brokers = std::env::var("KAFKA_BROKERS")
            .expect("KAFKA_BROKERS must be the address that `scripts/kafka start` prints");
        let folder = tempfile::Builder::new().prefix("test-").rand_bytes(12).tempdir().unwrap();
        let site =
            Self { brokers, prefix: folder.path().file_name().unwrap().to_str().unwrap().to_owned(), folder };
        site.admin().inner().fetch_metadata(None, PATIENCE / 6).expect("a broker at KAFKA_BROKERS");
        site
    }

    fn config(&self, kafka: &str, model: &str) -> String {
        let Self { brokers, prefix, .. } = self;
        let text = format!(
            "[kafka]\nbrokers = {brokers:?}\ngroup = {prefix:?}\ntopic_prefix = {prefix:?}\n{kafka}\n{model}"
        );
        write(self.folder.path(), "config.toml", text)
    }

    fn events_topic(&self) -> String {
        format!("{}.events", self.prefix)
    }

    fn kcat(&self, options: &[&str], lines: &str) {
        let mut kcat = Command::new("kcat");
        kcat.args(["-P", "-b", &self.brokers, "-t", &self.events_topic()]).args(options);
        finish(kcat, lines.as_bytes()).ok();
    }

    fn read(&self, topic: &str) -> Vec<Value> {
        read(&self.brokers, &format!("{}.{topic}", self.prefix))
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        ClientConfig::new().set("bootstrap.servers", &self.brokers).create().unwrap()
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

fn lender() -> String {
    let example = std::fs::read_to_string(project_file("config/lender.toml")).unwrap();
    example[example.find("[[portfolios]]").unwrap()..].replace("5.0e6", "3.5e6")
}

/// Six copies of the lender, with its rules.
fn fleet() -> String {
    let lender = lender();
    let (portfolio, rules) = lender.split_at(lender.find("[[alerts]]").unwrap());
    (0..6).map(|i| portfolio.replace("\"sme\"", &format!("\"book-{i}\""))).collect::<String>() + rules
}

fn simulate(config: &str) -> String {
    ruinwatch(&["simulate", "--config", config, "--years", "12"], b"").ok().stdout
}

fn replay(config: &str, events: &str) -> Finished {
    ruinwatch(&["replay", "--config", config, "--format", "json", "-"], events.as_bytes()).ok()
}

fn pieces(events: &str, count: usize) -> Vec<String> {
    let lines: Vec<&str> = events.split_inclusive('\n').collect();
    lines.chunks(lines.len().div_ceil(count)).map(<[&str]>::concat).collect()
}

/// Delivery is at least once, so after a crash or a rebalance an alert may come again, unchanged.
fn distinct(records: Vec<Value>) -> std::collections::BTreeSet<String> {
    records.iter().map(Value::to_string).collect()
}

#[test]
fn events_from_kcat_in_every_codec_end_as_replay_does() {
    let site = Site::new();
    let config = &site.config("", &lender());
    let events = simulate(config);
    let replayed = replay(config, &events);
    let (expected, alerts) = (&replayed.records("assessment")[0], replayed.records("alert"));
    let mut daemon = Daemon::run(config);
    daemon.wait_until_ready();
    for (codec, piece) in ["none", "gzip", "snappy", "lz4", "zstd"].iter().zip(pieces(&events, 5)) {
        site.kcat(&["-X", &format!("compression.codec={codec}")], &format!("{piece}not json, in {codec}\n"));
    }
    daemon.wait_for_assessment(expected);
    daemon.assert_metrics_show(expected);
    daemon.wait_for("the last assessment", |_| {
        (site.read("assessments").last() == Some(expected)).then_some(())
    });
    daemon.terminate();
    assert!(alerts.len() >= 4);
    assert_eq!(site.read("alerts"), alerts);
    assert_eq!(site.read("dead-letters").len(), 5);
}

#[test]
fn a_restart_rebuilds_the_state_and_a_clean_one_repeats_nothing() {
    let site = Site::new();
    let config = &site.config("", &lender());
    let (events, mut sent) = (simulate(config), String::new());
    for (round, piece) in pieces(&events, 4).iter().enumerate() {
        sent += piece;
        let replayed = replay(config, &sent);
        ruinwatch(&["send", "--config", config, "-"], piece.as_bytes()).ok();
        let mut daemon = Daemon::run(config);
        daemon.wait_for_assessment(&replayed.records("assessment")[0]);
        if round == 2 {
            daemon.signal(Signal::SIGKILL);
            continue;
        }
        daemon.terminate();
        match round {
            0 | 1 => assert_eq!(site.read("alerts"), replayed.records("alert")),
            _ => assert_eq!(distinct(site.read("alerts")), distinct(replayed.records("alert"))),
        }
    }
}

#[test]
fn an_alert_of_a_slow_rule_survives_a_kill_while_it_is_still_to_be_evaluated() {
    let site = Site::new();
    let model = std::fs::read_to_string(project_file("config/runoff.toml")).unwrap();
    let config = &site.config("", &model.replace("[1, inf]", "[1]\nmethod = \"simulation\""));
    // Each count needs its own simulation, so the rule falls seconds behind.
    let default = |i: usize| {
        format!(
            "{{\"id\":\"{i}\",\"time\":\"2020-01-02\",\"portfolio\":\"legacy\",\"type\":\"default\",\"segment\":\"loans\",\"amount\":1}}\n"
        )
    };
    let events = (0..12).map(default).collect::<String>()
        + r#"{"id":"x","time":"2020-01-03","portfolio":"legacy","type":"capital","amount":-8e5}"#;
    ruinwatch(&["send", "--config", config, "-"], events.as_bytes()).ok();
    let mut first = Daemon::run(config);
    first.wait_for("a backlog", |daemon| (daemon.metrics()["slow_backlog"] > 3.0).then_some(()));
    std::thread::sleep(std::time::Duration::from_millis(1500));
    assert!(first.metrics()["slow_backlog"] > 0.0);
    first.signal(Signal::SIGKILL);
    let (mut second, replayed) = (Daemon::run(config), replay(config, &events));
    second.wait_for("the slow rule", |daemon| {
        (daemon.get("/readyz").0 == 200
            && daemon.metrics()["slow_backlog"] == 0.0
            && distinct(site.read("alerts")) == distinct(replayed.records("alert")))
        .then_some(())
    });
    second.terminate();
    assert_eq!(replayed.records("alert").last().unwrap()["status"], "firing");
}

#[test]
fn a_new_rule_that_old_events_have_tripped_is_announced_once() {
    let site = Site::new();
    let rule = "[[alerts]]\nname = \"New\"\nmeasure = \"reserve\"\nbelow = 1e9\n";
    let event = r#"{"id":"1","time":"2010-01-02","portfolio":"sme","type":"capital","amount":1e8}"#;
    ruinwatch(&["send", "--config", &site.config("", &lender()), "-"], event.as_bytes()).ok();
    for (model, announced) in [(lender(), 0), (lender() + rule, 1), (lender() + rule, 1)] {
        let config = &site.config("", &model);
        let mut daemon = Daemon::run(config);
        daemon.wait_for_assessment(&replay(config, event).records("assessment")[0]);
        daemon.terminate();
        assert_eq!(site.read("alerts").len(), announced);
    }
}

#[test]
fn replicas_share_the_portfolios_and_hand_them_over() {
    let site = Site::new();
    let config = &site.config("partitions = 3", &fleet());
    let events = simulate(config);
    let (replayed, pieces) = (replay(config, &events), pieces(&events, 3));
    let send = |piece: &String| ruinwatch(&["send", "--config", config, "-"], piece.as_bytes()).ok();
    let shown =
        |daemon: &Daemon| daemon.metrics().keys().filter(|series| series.starts_with("reserve{")).count();
    let mut replicas = vec![Daemon::run(config)];
    replicas[0].wait_for("every portfolio", |first| (shown(first) == 6).then_some(()));
    send(&pieces[0]);
    // One more than there are partitions.
    replicas.extend((0..3).map(|_| Daemon::run(config)));
    send(&pieces[1]);
    replicas.iter().for_each(Daemon::wait_until_ready);
    replicas[0].wait_for("a share each", |first| {
        (shown(first) < 6 && replicas.iter().map(shown).sum::<usize>() == 6).then_some(())
    });
    send(&pieces[2]);
    replicas.drain(..3).for_each(|mut replica| replica.terminate());
    replayed.records("assessment").iter().for_each(|expected| replicas[0].wait_for_assessment(expected));
    replicas[0].terminate();
    assert_eq!(distinct(site.read("alerts")), distinct(replayed.records("alert")));
    assert_eq!(site.read("dead-letters"), [] as [Value; 0]);
}

#[test]
fn an_event_on_another_partition_is_reported_and_never_splits_a_portfolio() {
    for (partitioner, flag) in
        [("murmur2", "partitioner=murmur2_random"), ("crc32", "partitioner=consistent_random")]
    {
        let site = Site::new();
        let config = &site.config(&format!("partitions = 3\npartitioner = {partitioner:?}"), &fleet());
        let event = |id: &str, book: usize| {
            format!(r#"{{"id":"{id}","time":"2010-02-01","portfolio":"book-{book}","type":"heartbeat"}}"#)
        };
        let mut daemon = Daemon::run(config);
        daemon.wait_until_ready();
        site.kcat(
            &["-K", "|", "-X", flag],
            &(0..6).map(|book| format!("book-{book}|{}\n", event("keyed", book))).collect::<String>(),
        );
        ["0", "1", "2"].iter().for_each(|partition| site.kcat(&["-p", partition], &event("everywhere", 0)));
        let counts = |daemon: &Daemon| {
            ["applied", "rejected"]
                .map(|o| daemon.metrics()[&format!("events_total{{outcome={o:?},type=\"heartbeat\"}}")])
        };
        daemon.wait_for("every event", |daemon| (counts(daemon) == [7.0, 2.0]).then_some(()));
        daemon.terminate();
        assert!(
            site.read("dead-letters").iter().map(|letter| &letter["code"]).eq(["wrong_partition"; 2].iter())
        );
    }
}

#[test]
fn aborted_events_do_not_count_and_a_trailing_marker_does_not_stall_a_restart() {
    let site = Site::new();
    let config = &site.config("", &lender());
    let events = pieces(&simulate(config), 10);
    ruinwatch(&["send", "--config", config, "-"], b"").ok();
    let mut settings = ClientConfig::new();
    let producer: BaseProducer = settings
        .set("bootstrap.servers", &site.brokers)
        .set("transactional.id", &site.prefix)
        .create()
        .unwrap();
    producer.init_transactions(PATIENCE).unwrap();
    for (piece, keep) in events.iter().zip([true, false]) {
        producer.begin_transaction().unwrap();
        piece.lines().for_each(|line| {
            producer.send(BaseRecord::to(&site.events_topic()).key("sme").payload(line)).unwrap()
        });
        producer.flush(PATIENCE).unwrap();
        if keep {
            producer.commit_transaction(PATIENCE).unwrap()
        } else {
            producer.abort_transaction(PATIENCE).unwrap()
        }
    }
    for _ in 0..2 {
        let mut daemon = Daemon::run(config);
        daemon.wait_until_ready();
        daemon.wait_for_assessment(&replay(config, &events[0]).records("assessment")[0]);
        daemon.terminate();
    }
}

#[test]
fn expired_events_stop_the_daemon_and_are_named() {
    let site = Site::new();
    let config = &site.config("", &lender());
    let events = simulate(config);
    ruinwatch(&["send", "--config", config, "-"], events.as_bytes()).ok();
    let mut before = TopicPartitionList::new();
    before.add_partition_offset(&site.events_topic(), 0, Offset::Offset(40)).unwrap();
    block_on(site.admin().delete_records(&before, &AdminOptions::new())).unwrap();
    let mut daemon = Daemon::run(config);
    assert_eq!(daemon.exit_status(), Some(1));
    assert!(daemon.log().contains("Partition 0 has lost offsets 0 to 39"), "{}", daemon.log());
    assert_eq!(site.read("assessments"), [] as [Value; 0]);

    let config = &site.config("allow_truncated_log = true", &lender());
    let rest: String = events.split_inclusive('\n').skip(40).collect();
    Daemon::run(config).wait_for_assessment(&replay(config, &rest).records("assessment")[0]);
}

#[test]
fn a_compacted_events_topic_is_refused() {
    let site = Site::new();
    let topic = site.events_topic();
    let compacted = NewTopic::new(&topic, 1, TopicReplication::Fixed(1)).set("cleanup.policy", "compact");
    block_on(site.admin().create_topics([&compacted], &AdminOptions::new())).unwrap();
    let mut daemon = Daemon::run(&site.config("", &lender()));
    assert_eq!(daemon.exit_status(), Some(1));
    assert!(
        json_lines(&daemon.log()).pop().unwrap()["message"]
            .as_str()
            .unwrap()
            .contains("cleanup.policy=compact")
    );
}
