//! Reads and validates the configuration. Every error names the file, the key and what is allowed.

mod alerts;
mod environment;
mod health;
mod laws;
mod measures;
mod overrides;
mod portfolio;
mod receivers;
mod secret;
mod security;
mod segment;
mod service;
#[cfg(test)]
mod tests;
mod tree;
mod written;

use std::path::Path;
use std::sync::Arc;

use ::config::{FileFormat, Format, Value};

pub use health::HealthLimits;
pub use receivers::{Login, Receiver, ReceiverKind};
pub use secret::Secret;
pub use service::{Kafka, Log, LogFormat, Partitioner};
pub use written::{Original, Written, toml_text};

use crate::model::Portfolio;
use crate::monitor::Rule;
use tree::{Node, Problem};

const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_PORTFOLIOS: usize = 100_000;
const MAX_RULES: usize = 10_000;
/// By default the portfolios share this many remembered ids equally, but each has at least the second number.
const REMEMBERED: (usize, usize) = (1_000_000, 10_000);

#[derive(Debug, Clone)]
pub struct Config {
    /// The name of the file.
    pub source: String,
    /// A hash of all of it.
    pub version: String,
    pub kafka: Kafka,
    pub listen: String,
    pub token: Option<Secret>,
    pub health: HealthLimits,
    pub receivers: Vec<Receiver>,
    pub log: Log,
    pub portfolios: Vec<Arc<Portfolio>>,
    pub rules: Vec<Arc<Rule>>,
}

#[derive(Debug, thiserror::Error)]
#[error("{source_name}: {problem}")]
pub struct ConfigError {
    source_name: String,
    problem: String,
}

impl Config {
    /// Reads TOML or YAML, by the file's extension, and applies the `RUINWATCH_*` variables among `variables`.
    pub fn load(path: &Path, variables: &[(String, String)]) -> Result<Self, ConfigError> {
        let (name, text) = Self::text(path)?;
        Self::parse(&name, &text, variables)
    }

    /// The file's name and its content.
    fn text(path: &Path) -> Result<(String, String), ConfigError> {
        let name = path.display().to_string();
        let text = crate::input::text(path, MAX_FILE_BYTES)
            .map_err(|problem| ConfigError { source_name: name.clone(), problem })?;
        Ok((name, text))
    }

    fn tree(name: &str, text: &str) -> Result<Value, ConfigError> {
        let fail = |problem: String| ConfigError { source_name: name.to_owned(), problem };
        let parse = |format: FileFormat| format.parse(None, text);
        let extension =
            Path::new(name).extension().map(|extension| extension.to_string_lossy().to_lowercase());
        let table = match extension.as_deref() {
            Some("toml") => parse(FileFormat::Toml),
            Some("yaml" | "yml" | "json") => parse(FileFormat::Yaml),
            _ => parse(FileFormat::Toml).or_else(|error| parse(FileFormat::Yaml).map_err(|_| error)),
        };
        let table = table.map_err(|error| match error.to_string() {
            problem if problem.to_lowercase().contains("parsing .inf") => {
                fail(format!("{problem}: write inf, with no dot"))
            }
            problem => fail(secret::redacted(problem.trim_end())),
        })?;
        Ok(Value::new(None, table))
    }

    pub fn parse(name: &str, text: &str, variables: &[(String, String)]) -> Result<Self, ConfigError> {
        let fail = |problem: String| ConfigError { source_name: name.to_owned(), problem };
        let mut root = Self::tree(name, text)?;
        overrides::apply(&mut root, variables)
            .map_err(|(source_name, problem)| ConfigError { source_name, problem })?;
        Self::read(name, &Node::root(&root)).map_err(|Problem { key, problem, variable }| {
            fail(variable.map_or_else(
                || format!("{key} {problem}"),
                |variable| format!("{key} (set by {variable}) {problem}"),
            ))
        })
    }

    pub fn error(&self, problem: String) -> ConfigError {
        ConfigError { source_name: self.source.clone(), problem }
    }

    /// Reads every secret and certificate that the daemon will need.
    pub fn check_secrets(&self) -> Result<(), ConfigError> {
        let check = || {
            self.check_kafka_secrets()?;
            self.token.iter().try_for_each(|token| token.reveal().map(drop))?;
            self.receivers.iter().try_for_each(|receiver| {
                receiver.url().and_then(|_| receiver.authorities())?;
                receiver.login.iter().try_for_each(|(Login::Bearer(secret) | Login::Basic(_, secret))| {
                    secret.reveal().map(drop)
                })
            })
        };
        check().map_err(|problem| self.error(problem))
    }

    pub fn check_kafka_secrets(&self) -> Result<(), String> {
        for (key, path) in &self.kafka.security.files {
            std::fs::File::open(path)
                .map_err(|error| format!("{key} names a file that cannot be read: {error}"))?;
        }
        self.kafka.security.secrets.iter().try_for_each(|(_, secret)| secret.reveal().map(drop))
    }

    fn read(source: &str, root: &Node<'_>) -> Result<Self, Problem> {
        let version = root.version(&[]);
        let root = root.table(&["kafka", "http", "log", "health", "receivers", "portfolios", "alerts"])?;
        let health = health::read(&root.section("health"))?;
        let listed = root.required("portfolios")?.at_most(MAX_PORTFOLIOS)?;
        let remember = (REMEMBERED.0 / listed.list(|_| Ok(()))?.len().max(1)).max(REMEMBERED.1);
        let portfolios = listed.named_list(
            |node| portfolio::read(node, remember, health.silence),
            |portfolio| &portfolio.name,
        )?;
        let portfolios: Vec<Arc<Portfolio>> = portfolios.into_iter().map(Arc::new).collect();
        let rules = root
            .optional("alerts", |node| alerts::read(&node.clone().at_most(MAX_RULES)?, &portfolios))?
            .unwrap_or_default();
        let (listen, token) = service::http(&root.section("http"))?;
        Ok(Self {
            source: source.to_owned(),
            version,
            listen,
            token,
            health,
            receivers: root.optional("receivers", receivers::read)?.unwrap_or_default(),
            kafka: service::kafka(&root.section("kafka"))?,
            log: service::log(&root.section("log"))?,
            rules: rules.into_iter().map(Arc::new).collect(),
            portfolios,
        })
    }
}
