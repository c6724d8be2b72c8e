//! The daemon. One thread polls Kafka (`consume`), one runs the monitors and publishes (`work`), and tokio serves
//! HTTP from snapshots (`board`). So a solve delays neither polling nor a scrape. Figures that can take seconds have a
//! thread of their own (`slow`).

mod board;
mod checkpoint;
mod clients;
mod consume;
pub mod demo;
mod gauges;
mod http;
mod metrics;
mod partition;
mod publish;
mod slow;
mod topics;
mod work;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tracing::{info, warn};

pub use publish::Publisher;
pub use topics::prepare_events_topic;

use crate::config::Config;
use board::Board;

/// Within Kubernetes' default grace period of 30 seconds, with `CLOSE_TIME`.
const DRAIN_TIME: Duration = Duration::from_secs(20);
/// Leaving the consumer group blocks for as long as the broker is down, and is only a courtesy.
const CLOSE_TIME: Duration = Duration::from_secs(3);

/// Runs until SIGTERM or SIGINT, or a fault that makes it unsafe to go on.
pub fn run(config: Config) -> anyhow::Result<()> {
    serve(config, topics::prepare, |_| {})
}

/// `prepare` gives the number of partitions of the events topic. `listening` is told the HTTP address.
fn serve(
    config: Config,
    prepare: fn(&crate::config::Kafka) -> Result<i32, topics::Unprepared>,
    listening: impl FnOnce(SocketAddr),
) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let board = Arc::new(Board::new(&config)?);
        let listener = tokio::net::TcpListener::bind(&config.listen).await;
        let listener =
            listener.with_context(|| format!("cannot listen on {} (http.listen)", config.listen))?;
        let address = listener.local_addr()?;
        info!(%address, portfolios = config.portfolios.len(), "serving HTTP");
        listening(address);
        tokio::spawn(axum::serve(listener, http::router(board.clone())).into_future());

        let (report, mut reports) = mpsc::unbounded_channel();
        let (closing, closed) = oneshot::channel::<()>();
        let shared = board.clone();
        std::thread::Builder::new().name("consume".to_owned()).spawn(move || {
            if let Err(error) = consume::run(config, prepare, &shared, report.clone()) {
                report.send(Err(error)).ok();
            }
            drop(closing);
        })?;

        let stopped = tokio::select! {
            outcome = reports.recv() => Some(outcome),
            _ = terminate.recv() => None,
            _ = interrupt.recv() => None,
        };
        board.stop();
        let outcome = match stopped {
            Some(outcome) => outcome,
            None => {
                info!("draining");
                let late =
                    "could not drain in time: what was not committed will be processed at the next start";
                timeout(DRAIN_TIME, reports.recv()).await.map_err(|_| anyhow!(late))?
            }
        };
        if timeout(CLOSE_TIME, closed).await.is_err() {
            warn!("exiting without leaving the consumer group");
        }
        outcome.unwrap_or_else(|| Err(anyhow!("a thread of the daemon died")))?;
        info!("stopped");
        Ok(())
    })
}
