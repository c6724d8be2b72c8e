//! `[[receivers]]`: where alerts are delivered.

use std::collections::BTreeMap;
use std::time::Duration;

use ureq::http::Uri;
use ureq::tls::{Certificate, PemItem, parse_pem};

use super::secret::Secret;
use super::tree::{Node, Problem};

const MAX_RECEIVERS: usize = 64;
const MAX_CA_BYTES: u64 = 4 << 20;
const OWN_LABELS: [&str; 5] = ["alertname", "portfolio", "partition", "replica", "severity"];

/// One address. Each peer of an Alertmanager cluster is a receiver of its own.
#[derive(Debug, Clone, PartialEq)]
pub struct Receiver {
    /// Names it in logs, in metrics and in the stored record of what it has been sent.
    pub name: String,
    pub kind: ReceiverKind,
    url: Secret,
    pub login: Option<Login>,
    ca_file: Option<(String, String)>,
    /// How often the alerts that are firing are sent again.
    pub repeat: Option<Duration>,
    pub timeout: Duration,
    pub proxy: bool,
    pub labels: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ReceiverKind {
    Alertmanager,
    Webhook,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Login {
    Bearer(Secret),
    Basic(String, Secret),
}

impl Receiver {
    pub fn url(&self) -> Result<String, String> {
        let url = self.url.reveal()?.trim().to_owned();
        let legal = |uri: Uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
        };
        if url.parse().is_ok_and(legal) {
            Ok(url)
        } else {
            Err(format!("{} must give an http:// or https:// address", self.url.key))
        }
    }

    /// The authorities to trust in place of the system's.
    pub fn authorities(&self) -> Result<Option<Vec<Certificate<'static>>>, String> {
        let Some((key, path)) = &self.ca_file else { return Ok(None) };
        let text = crate::input::text(path.as_ref(), MAX_CA_BYTES)
            .map_err(|problem| format!("{key} names a file that {problem}"))?;
        let certificate =
            |item| if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None };
        let found: Vec<_> = parse_pem(text.as_bytes()).filter_map(certificate).collect();
        if found.is_empty() {
            Err(format!("{key} names a file that holds no PEM certificate"))
        } else {
            Ok(Some(found))
        }
    }
}

pub fn read(node: &Node<'_>) -> Result<Vec<Receiver>, Problem> {
    let all = node.list(peers)?.concat();
    if all.len() > MAX_RECEIVERS {
        return Err(node.problem(format!("has {} addresses, but the limit is {MAX_RECEIVERS}", all.len())));
    }
    match (0..all.len()).find(|&i| all[..i].iter().any(|earlier| earlier.name == all[i].name)) {
        Some(i) => {
            Err(node.problem(format!("has two entries named {:?}: give each a name of its own", all[i].name)))
        }
        None => Ok(all),
    }
}

fn peers(node: &Node<'_>) -> Result<Vec<Receiver>, Problem> {
    let table = node.table(&[
        "name",
        "kind",
        "url",
        "urls",
        "url_file",
        "url_env",
        "token",
        "token_file",
        "token_env",
        "username",
        "password",
        "password_file",
        "password_env",
        "ca_file",
        "repeat",
        "timeout",
        "proxy",
        "labels",
    ])?;
    let kinds = [("alertmanager", ReceiverKind::Alertmanager), ("webhook", ReceiverKind::Webhook)];
    let kind = table.required("kind")?.choice(&kinds)?;
    let name = table
        .get("name")
        .map_or_else(|| Ok(table.required("kind")?.name()?.to_lowercase()), |node| node.name())?;
    let listed = |key: &str| Ok(table.optional(key, |node| node.set(Secret::given))?.unwrap_or_default());
    let given = [listed("url")?, listed("urls")?].concat();
    let (inline, urls) = (given.len(), [given, Secret::elsewhere(&table, "url")?].concat());
    let login = match (
        Secret::read(&table, "token")?,
        table.optional("username", Node::name)?,
        Secret::read(&table, "password")?,
    ) {
        (token, None, None) => token.map(Login::Bearer),
        (None, Some(username), Some(password)) => Some(Login::Basic(username, password)),
        _ => return Err(node.problem("takes a token, or a username and a password, or neither")),
    };
    let repeat = table
        .optional("repeat", |node| node.span_or_off(0.1..=604_800.0))?
        .unwrap_or(Some(Duration::from_secs(60)));
    if kind == ReceiverKind::Alertmanager && repeat.is_none() {
        return Err(table
            .required("repeat")?
            .problem("cannot be off, since Alertmanager forgets an alert that is not repeated"));
    }
    let first = Receiver {
        url: urls
            .first()
            .cloned()
            .ok_or_else(|| table.missing("url", ": give it, urls, url_file or url_env"))?,
        ca_file: table.optional("ca_file", |node| Ok((node.path().to_owned(), node.text()?)))?,
        timeout: table.optional("timeout", |node| node.span(0.1..=300.0))?.unwrap_or(Duration::from_secs(10)),
        proxy: table.optional("proxy", Node::flag)?.unwrap_or(false),
        labels: table.optional("labels", labels)?.unwrap_or_default(),
        name,
        kind,
        login,
        repeat,
    };
    let peer = |(index, url): (usize, Secret)| {
        let name = if index == 0 { first.name.clone() } else { format!("{}[{index}]", first.name) };
        let peer = Receiver { name, url, ..first.clone() };
        match peer.url.key.clone() {
            key if index < inline && peer.url().is_err() => {
                Err(Problem { key, ..node.problem("must be an http:// or https:// address") })
            }
            _ => Ok(peer),
        }
    };
    urls.into_iter().enumerate().map(peer).collect()
}

fn labels(node: &Node<'_>) -> Result<BTreeMap<String, String>, Problem> {
    let label = |(key, node): (&str, Node<'_>)| {
        let legal = key.starts_with(|c: char| c.is_ascii_alphabetic())
            && key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        match legal && !OWN_LABELS.contains(&key) {
            true => Ok((key.to_owned(), node.name()?)),
            false => Err(node.problem(format!(
                "must be named by a letter and then letters, digits or underscores, and not be one of {}",
                OWN_LABELS.join(", ")
            ))),
        }
    };
    node.entries()?.into_iter().map(label).collect()
}
