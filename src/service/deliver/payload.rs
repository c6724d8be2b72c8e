//! The bodies that receivers are sent.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::Notice;
use crate::config::{Receiver, ReceiverKind};

/// An alert outlives this many repeats, so that a few that fail do not resolve it.
const LIFETIME: u32 = 4;
/// The fields of the record that become annotations. Labels are an alert's identity, so no figure may be one.
const ANNOTATIONS: [&str; 14] = [
    "id",
    "summary",
    "measure",
    "horizon",
    "level",
    "state",
    "value",
    "error",
    "reason",
    "direction",
    "limit",
    "capital_to_cure",
    "time",
    "since",
];

pub fn body(
    receiver: &Receiver,
    notices: &[Arc<Notice>],
    repeat: bool,
    (replica, now): (&str, Timestamp),
) -> Value {
    if receiver.kind == ReceiverKind::Webhook {
        let alerts: Vec<_> = notices.iter().map(|notice| &notice.alert).collect();
        return json!({ "alerts": alerts, "repeat": repeat, "labels": receiver.labels, "replica": replica });
    }
    // Alertmanager judges by its own clock, so these times are never the events'.
    let expiry = now.saturating_add(LIFETIME * receiver.repeat.unwrap_or_default()).unwrap_or(now);
    let mut latest = BTreeMap::new();
    for Notice { alert, raised, ended } in notices.iter().map(Arc::as_ref) {
        let own = [
            ("alertname", Some(alert.name.clone())),
            ("portfolio", alert.portfolio.clone()),
            ("partition", alert.partition.map(|number| number.to_string())),
            ("replica", (alert.portfolio.is_none() && alert.partition.is_none()).then(|| replica.to_owned())),
            ("severity", Some(alert.severity.clone())),
        ];
        let mut labels = receiver.labels.clone();
        labels.extend(own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))));
        let record = json!(alert);
        let annotation = |name: &'static str| match &record[name] {
            Value::Null => None,
            Value::String(text) => Some((name, text.clone())),
            other => Some((name, other.to_string())),
        };
        let annotations: BTreeMap<_, _> = ANNOTATIONS.into_iter().filter_map(annotation).collect();
        let ends = ended.map_or(expiry, |ended| ended.min(now));
        let posted = json!({ "labels": labels, "annotations": annotations, "startsAt": now.min(*raised), "endsAt": ends });
        // Alerts in one request are merged in no sure order, so only the last of each identity is sent.
        latest.insert(labels, posted);
    }
    latest.into_values().collect()
}
