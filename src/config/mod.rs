//! Reads and validates the configuration. Every error names the file, the key and what is allowed.

mod alerts;
mod environment;
mod laws;
mod measures;
mod overrides;
mod portfolio;
mod segment;
mod service;
#[cfg(test)]
mod tests;
mod tree;

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use ::config::{FileFormat, Format, Value};

pub use service::{Kafka, Log, LogFormat, Partitioner};

use crate::model::Portfolio;
use crate::monitor::Rule;
use tree::{Node, Problem};

#[derive(Debug, Clone)]
pub struct Config {
    pub kafka: Kafka,
    pub listen: String,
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
        let name = path.display().to_string();
        let fail = |problem: String| ConfigError { source_name: name.clone(), problem };
        let mut bytes = Vec::new();
        let read =
            std::fs::File::open(path).and_then(|file| crate::input::decoded(file)?.read_to_end(&mut bytes));
        read.map_err(|error| fail(format!("cannot be read: {error}")))?;
        let text = String::from_utf8(bytes).map_err(|error| {
            let line =
                error.as_bytes()[..error.utf8_error().valid_up_to()].split(|byte| *byte == b'\n').count();
            fail(format!("line {line} is not UTF-8 or UTF-16 text: save the file as UTF-8"))
        })?;
        Self::parse(&name, &text, variables)
    }

    pub fn parse(name: &str, text: &str, variables: &[(String, String)]) -> Result<Self, ConfigError> {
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
            problem => fail(problem.trim_end().to_owned()),
        })?;
        let mut root = Value::new(None, table);
        overrides::apply(&mut root, variables)
            .map_err(|(source_name, problem)| ConfigError { source_name, problem })?;
        Self::read(&Node::root(&root)).map_err(|Problem { key, problem, variable }| {
            fail(variable.map_or_else(
                || format!("{key} {problem}"),
                |variable| format!("{key} (set by {variable}) {problem}"),
            ))
        })
    }

    fn read(root: &Node<'_>) -> Result<Self, Problem> {
        let root = root.table(&["kafka", "http", "log", "portfolios", "alerts"])?;
        let portfolios =
            root.required("portfolios")?.named_list(portfolio::read, |portfolio| &portfolio.name)?;
        let portfolios: Vec<Arc<Portfolio>> = portfolios.into_iter().map(Arc::new).collect();
        let rules = root.optional("alerts", |node| alerts::read(node, &portfolios))?.unwrap_or_default();
        Ok(Self {
            kafka: service::kafka(&root.section("kafka"))?,
            listen: service::listen(&root.section("http"))?,
            log: service::log(&root.section("log"))?,
            rules: rules.into_iter().map(Arc::new).collect(),
            portfolios,
        })
    }
}
