//! `[kafka.tls]` and `[kafka.sasl]`, as librdkafka properties.

use super::secret::Secret;
use super::tree::{Node, Problem, Table};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Security {
    pub settings: Vec<(&'static str, String)>,
    pub secrets: Vec<(&'static str, Secret)>,
    /// The keys that name files, and those files.
    pub files: Vec<(String, String)>,
}

pub fn read(kafka: &Table<'_>) -> Result<Security, Problem> {
    let mut security = Security::default();
    let tls = kafka.optional("tls", |node| security.tls(node))?.unwrap_or(false);
    let sasl = kafka.optional("sasl", |node| security.sasl(node))?.is_some();
    let protocol = match (tls, sasl) {
        (false, false) => return Ok(security),
        (true, false) => "ssl",
        (false, true) => "sasl_plaintext",
        (true, true) => "sasl_ssl",
    };
    security.settings.push(("security.protocol", protocol.to_owned()));
    Ok(security)
}

impl Security {
    /// Whether TLS is on.
    fn tls(&mut self, node: &Node<'_>) -> Result<bool, Problem> {
        if node.any_table().is_err() {
            return node.flag();
        }
        let table = node.table(&[
            "ca_file",
            "certificate_file",
            "key_file",
            "key_password",
            "key_password_file",
            "key_password_env",
        ])?;
        for (key, other) in [("certificate_file", "key_file"), ("key_file", "certificate_file")] {
            if table.get(key).is_none() && table.get(other).is_some() {
                return Err(table.missing(key, &format!(", and mutual TLS needs it beside {other}")));
            }
        }
        for (key, property) in [
            ("ca_file", "ssl.ca.location"),
            ("certificate_file", "ssl.certificate.location"),
            ("key_file", "ssl.key.location"),
        ] {
            if let Some(node) = table.get(key) {
                self.settings.push((property, node.text()?));
                self.files.push((node.path().to_owned(), node.text()?));
            }
        }
        self.secrets.extend(Secret::read(&table, "key_password")?.map(|secret| ("ssl.key.password", secret)));
        Ok(true)
    }

    fn sasl(&mut self, node: &Node<'_>) -> Result<(), Problem> {
        let table = node.table(&["mechanism", "username", "password", "password_file", "password_env"])?;
        let mechanisms = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"].map(|name| (name, name));
        self.settings.push(("sasl.mechanisms", table.required("mechanism")?.choice(&mechanisms)?.to_owned()));
        self.settings.push(("sasl.username", table.required("username")?.name()?));
        let missing = || table.missing("password_file", ", and so is password_env: give one of them");
        self.secrets.push(("sasl.password", Secret::read(&table, "password")?.ok_or_else(missing)?));
        Ok(())
    }
}
