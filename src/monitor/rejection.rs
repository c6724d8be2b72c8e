//! Why an event was refused, and the record that keeps it.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Serialize;

/// Text may grow sixfold when escaped, and base64 by a third. Both must fit Kafka's default limit of 1 MB.
const MAX_TEXT_BYTES: usize = 100_000;
const PART_BYTES: usize = 600_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(into = "&str")]
pub enum Fault {
    Malformed,
    Invalid,
    UnknownPortfolio,
    UnknownSegment,
    ConflictingId,
    AlreadyDefaulted,
    ObligorCount,
    BeforeStart,
    FarFuture,
    LateSnapshot,
    WrongPartition,
}

impl Fault {
    pub fn because(self, reason: String) -> Rejection {
        Rejection { code: self, reason }
    }
}

impl From<Fault> for &str {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Malformed => "malformed",
            Fault::Invalid => "invalid",
            Fault::UnknownPortfolio => "unknown_portfolio",
            Fault::UnknownSegment => "unknown_segment",
            Fault::ConflictingId => "conflicting_id",
            Fault::AlreadyDefaulted => "already_defaulted",
            Fault::ObligorCount => "obligor_count",
            Fault::BeforeStart => "before_start",
            Fault::FarFuture => "far_future",
            Fault::LateSnapshot => "late_snapshot",
            Fault::WrongPartition => "wrong_partition",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, thiserror::Error)]
#[error("{reason}")]
pub struct Rejection {
    pub code: Fault,
    pub reason: String,
}

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(untagged)]
pub enum Origin<'a> {
    Kafka { topic: &'a str, partition: i32, offset: i64 },
    File { file: &'a str, line: u64 },
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename = "dead_letter")]
pub struct DeadLetter<'a> {
    #[serde(flatten)]
    rejection: &'a Rejection,
    origin: Origin<'a>,
    #[serde(flatten)]
    content: Content<'a>,
}

#[derive(Debug, Serialize)]
#[serde(untagged)]
enum Content<'a> {
    Text { payload: Option<&'a str> },
    Bytes { payload_base64: String, part: usize, parts: usize },
}

impl<'a> DeadLetter<'a> {
    /// One letter, or several if the payload is too large for one Kafka record. `None` is a tombstone.
    pub fn all(rejection: &'a Rejection, origin: Origin<'a>, payload: Option<&'a [u8]>) -> Vec<Self> {
        let letter = |content| Self { rejection, origin, content };
        let Some(bytes) = payload else { return vec![letter(Content::Text { payload: None })] };
        if let Some(text) = str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_TEXT_BYTES) {
            return vec![letter(Content::Text { payload: Some(text) })];
        }
        let parts = bytes.len().div_ceil(PART_BYTES);
        let encode =
            |(chunk, part)| Content::Bytes { payload_base64: BASE64_STANDARD.encode(chunk), part, parts };
        bytes.chunks(PART_BYTES).zip(1..).map(encode).map(letter).collect()
    }
}
