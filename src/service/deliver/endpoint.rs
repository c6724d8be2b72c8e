//! One receiver's HTTP address. Its errors never show the address, which may hold a secret.

use base64::{Engine, prelude::BASE64_STANDARD};
use ureq::tls::{RootCerts, TlsConfig, TlsProvider};
use ureq::{Agent, Proxy};

use crate::config::{Login, Receiver, ReceiverKind};

const ALERTS_PATH: &str = "/api/v2/alerts";

pub struct Endpoint {
    receiver: Receiver,
    /// Dropped after a failure, so that the next attempt reads the certificates again.
    agent: Option<Agent>,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The receiver says that the request itself is wrong.
    #[error("it answers {0}")]
    Refused(u16),
    #[error("{0}")]
    Other(String),
}

impl Endpoint {
    pub fn new(receiver: Receiver) -> Self {
        Self { receiver, agent: None }
    }

    pub fn post(&mut self, body: &serde_json::Value) -> Result<(), Failure> {
        match self.status(body).map_err(Failure::Other)? {
            200..=299 => Ok(()),
            status @ (400 | 413 | 422) => Err(Failure::Refused(status)),
            status => Err(Failure::Other(format!("it answers {status}"))),
        }
    }

    fn status(&mut self, body: &serde_json::Value) -> Result<u16, String> {
        let agent = self.agent.take().map_or_else(|| self.connect(), Ok)?;
        let mut url = self.receiver.url()?;
        if self.receiver.kind == ReceiverKind::Alertmanager && !url.contains(ALERTS_PATH) {
            url = url.trim_end_matches('/').to_owned() + ALERTS_PATH;
        }
        let mut request = agent.post(url).content_type("application/json");
        if let Some(login) = &self.receiver.login {
            let credentials = match login {
                Login::Bearer(token) => format!("Bearer {}", token.reveal()?),
                Login::Basic(name, password) => {
                    format!("Basic {}", BASE64_STANDARD.encode(format!("{name}:{}", password.reveal()?)))
                }
            };
            request = request.header("authorization", credentials);
        }
        let response = request.send(body.to_string()).map_err(|error| match error {
            ureq::Error::BadUri(_) | ureq::Error::Http(_) => {
                "the address or the credentials are not valid in HTTP".to_owned()
            }
            error => error.to_string(),
        })?;
        self.agent = Some(agent);
        Ok(response.status().as_u16())
    }

    fn connect(&self) -> Result<Agent, String> {
        let roots = self.receiver.authorities()?.map_or(RootCerts::PlatformVerifier, RootCerts::from);
        let settings = Agent::config_builder()
            .tls_config(TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(roots).build())
            .user_agent(concat!("ruinwatch/", env!("CARGO_PKG_VERSION")))
            .timeout_global(Some(self.receiver.timeout))
            .proxy(Proxy::try_from_env().filter(|_| self.receiver.proxy))
            .http_status_as_error(false)
            // Following one could take the credentials elsewhere, or turn the POST into a GET.
            .max_redirects(0);
        Ok(settings.build().new_agent())
    }
}
