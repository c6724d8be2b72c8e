//! Takes a partition over: fences its last owner, reads its state, and checks that nothing is missing.

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::Place;
use super::link::{Batch, Link, Trouble};
use crate::config::{Kafka, Partitioner};
use crate::store::{Records, Shelf};

const FORMAT: u64 = 1;
pub const HEAD: &str = "head";
pub const CLAIM: &str = "claim";

/// Says what the other records are. It is JSON in every format, so that any release can read the `format`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    format: u64,
    group: String,
    events: String,
    /// Which partition each portfolio lives on.
    layout: String,
    /// The offset of the first event that the state does not include.
    pub next: i64,
    pub digest: String,
}

pub struct Restored {
    /// As stored, if it was.
    pub stored: Option<Head>,
    /// With the offset at which reading has begun.
    pub head: Head,
    pub records: Records,
    pub shelf: Shelf,
}

pub fn digest(shelf: &Shelf) -> String {
    format!("{:016x}", shelf.digest())
}

pub fn restore(link: &mut impl Link, kafka: &Kafka, place: Place) -> Result<Restored, Trouble> {
    let name = || format!("partition {} of {}", place.number, kafka.topics.state);
    let unusable = || format!("cannot use {}, and have left it as it is", name());
    // This is read first, so that it can only be ahead of the state if some state is missing.
    let group_offset = link.group_offset()?;
    let (mut records, expected) = (Records::default(), Head::empty(kafka, place));
    while let Some(write) = link.next_state()? {
        records.apply(write);
    }
    // An owner that can read this state must not be fenced by one that cannot.
    expected.find(&records).with_context(unusable)?;

    // The end of the log may hide behind a transaction that is still being closed. Nothing hides before our own claim.
    let claim = (CLAIM.to_owned(), Some(link.fence()?.into_bytes()));
    link.commit(&Batch { state: vec![claim.clone()], ..Batch::default() })?;
    loop {
        match link.next_state()? {
            Some(write) if write == claim => break,
            Some(write) => records.apply(write),
            None => {}
        }
    }
    let stored = expected.find(&records).with_context(unusable)?;
    records.0.retain(|key, _| key != HEAD && key != CLAIM);
    let (mut head, shelf) = (stored.clone().unwrap_or(expected), Shelf::holding(&records));
    if head.digest != digest(&shelf) {
        return Err(anyhow!("records have been lost or altered: the checksum is wrong")
            .context(unusable())
            .into());
    }
    if let Some(offset) = group_offset.filter(|offset| *offset > head.next) {
        return Err(Trouble::Fatal(anyhow!(
            "group {} has read {} to offset {offset}, but the state in {} ends at {}. Restore the state topic; or, to \
             go on from {0}'s state as it is and publish again what follows, delete the group's offsets",
            kafka.group,
            kafka.topics.events,
            name(),
            head.next
        )));
    }
    head.next = start(kafka, place, stored.as_ref(), link.extent()?)?;
    link.follow(head.next)?;
    Ok(Restored { stored, head, records, shelf })
}

/// The offset at which to go on, given those that the events topic holds.
fn start(kafka: &Kafka, place: Place, stored: Option<&Head>, (low, high): (i64, i64)) -> anyhow::Result<i64> {
    let (topic, number, next) = (&kafka.topics.events, place.number, stored.map_or(0, |head| head.next));
    ensure!(
        next <= high,
        "events are missing from {topic}: partition {number} ends at offset {high}, but the state has reached {next}. \
         If the topic was replaced on purpose, choose a new kafka.group and kafka.topics.state"
    );
    if next >= low {
        return Ok(next);
    }
    let gap =
        format!("events are missing from {topic}. Partition {number} has lost offsets {next} to {}", low - 1);
    let accepted = kafka.accept_gaps.iter().any(|&(partition, until)| partition == number && until >= low);
    match stored {
        _ if accepted => warn!("{gap}; going on without them, as kafka.accept_gaps says"),
        None if kafka.allow_truncated_log => {
            warn!("{gap}; starting after them, as kafka.allow_truncated_log says")
        }
        None => bail!(
            "{gap}, so no figure could be trusted. Set each portfolio's start, reserve and obligors to their values at \
             the first event that remains, and set kafka.allow_truncated_log = true"
        ),
        Some(_) => bail!(
            "{gap}, which were never applied, so no figure could be trusted. Set kafka.accept_gaps = \
             [{{ partition = {number}, until = {low} }}], and then send those events again, or snapshots"
        ),
    }
    Ok(low)
}

impl Head {
    fn empty(kafka: &Kafka, Place { partitions, .. }: Place) -> Self {
        let layout = match (partitions, kafka.partitioner) {
            (1, _) => "1 partition".to_owned(),
            (_, Partitioner::Murmur2) => format!("{partitions} partitions by murmur2"),
            (_, Partitioner::Crc32) => format!("{partitions} partitions by crc32"),
        };
        let (group, events) = (kafka.group.clone(), kafka.topics.events.clone());
        Self { format: FORMAT, group, events, layout, next: 0, digest: digest(&Shelf::default()) }
    }

    /// The head among the records, if they are of a kind with this one.
    fn find(&self, records: &Records) -> anyhow::Result<Option<Self>> {
        let Some(bytes) = records.0.get(HEAD) else {
            let foreign = records.0.keys().any(|key| key != CLAIM);
            ensure!(!foreign, "it has records but no {HEAD:?}: it is damaged, or is not ruinwatch's state");
            return Ok(None);
        };
        let json: serde_json::Value = serde_json::from_slice(bytes).context("its head is not JSON")?;
        let format = &json["format"];
        ensure!(
            *format == FORMAT,
            "its format is {format}, and this release knows only {FORMAT}: run a newer ruinwatch"
        );
        let head = Self::deserialize(json).context("its head is damaged")?;
        ensure!(
            (&head.group, &head.events) == (&self.group, &self.events),
            "it belongs to group {} reading {}, not to group {} reading {}: each needs its own kafka.topics.state",
            head.group,
            head.events,
            self.group,
            self.events
        );
        ensure!(
            head.layout == self.layout,
            "it was built from {} as {}, and now that is {}, which moves portfolios away from their events. Copy the \
             events to a new topic; or, if only kafka.partitioner was wrong, choose a new kafka.group and \
             kafka.topics.state",
            self.events,
            head.layout,
            self.layout
        );
        Ok(Some(head))
    }
}
