//! The daemon. One thread keeps the group membership (`kafka`). Each partition has a thread that applies its events and
//! commits (`partition`), and one for figures that can take seconds. Each receiver of alerts has one too (`deliver`).
//! Tokio serves HTTP from what has been committed (`board`). So a solve delays neither the group nor a scrape.

mod board;
mod deliver;
pub mod demo;
mod gauges;
mod health;
mod http;
mod kafka;
mod metrics;
mod outage;
mod partition;
mod reload;
mod trail;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tokio::time::{MissedTickBehavior, interval, timeout};
use tracing::{info, warn};

pub use kafka::{Publisher, prepare_events_topic};
pub use reload::Source;

use crate::config::Config;
use {board::Board, deliver::Post, kafka::group, outage::Outage};

/// Within Kubernetes' default grace period of 30 seconds, with `CLOSE_TIME`.
const DRAIN_TIME: Duration = Duration::from_secs(20);
/// Leaving the consumer group blocks for as long as the broker is down, and is only a courtesy.
const CLOSE_TIME: Duration = Duration::from_secs(3);
const ROUND: Duration = Duration::from_millis(250);
const LOOK_AT_FILE: Duration = Duration::from_secs(1);

/// Runs until SIGTERM or SIGINT, or a fault that makes it unsafe to go on.
pub fn run(config: Config, source: Source) -> anyhow::Result<()> {
    config.check_secrets()?;
    serve(config, Some(source), kafka::prepare, |_| {})
}

/// `listening` is told the HTTP address.
fn serve(
    config: Config,
    mut source: Option<Source>,
    prepare: group::Prepare,
    listening: impl FnOnce(SocketAddr),
) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hangup = signal(SignalKind::hangup())?;
        let listener = tokio::net::TcpListener::bind(&config.listen).await;
        let listener = listener.with_context(|| format!("cannot listen on {} (http.listen)", config.listen))?;
        let address = listener.local_addr()?;
        info!(%address, portfolios = config.portfolios.len(), version = config.version, "serving HTTP");
        if !address.ip().is_loopback() && config.token.is_none() {
            warn!("HTTP is open beyond loopback with no token: set http.token_file");
        }
        let board = Arc::new(Board::new(config, address.port())?);
        listening(address);
        tokio::spawn(axum::serve(listener, http::router(board.clone())).into_future());

        let ((report, mut reported), (closing, closed)) = (oneshot::channel(), oneshot::channel::<()>());
        let shared = board.clone();
        std::thread::Builder::new().name("group".to_owned()).spawn(move || {
            group::run(&shared, prepare, |outcome| drop(report.send(outcome)));
            drop(closing);
        })?;

        let (mut post, mut outage) = (Post::new(board.clone()), Outage::default());
        let [mut rounds, mut looks] = [ROUND, LOOK_AT_FILE].map(interval);
        [&mut rounds, &mut looks].into_iter().for_each(|timer| timer.set_missed_tick_behavior(MissedTickBehavior::Delay));
        let outcome = loop {
            tokio::select! {
                outcome = &mut reported => break outcome.unwrap_or_else(|_| Err(anyhow!("a thread of the daemon died"))),
                _ = terminate.recv() => drain(&board),
                _ = interrupt.recv() => drain(&board),
                _ = hangup.recv() => match &mut source {
                    Some(source) => source.reload(&board),
                    None => drain(&board),
                },
                _ = looks.tick() => source.iter_mut().for_each(|source| source.look(&board)),
                _ = rounds.tick() => {
                    post.supervise()?;
                    outage.check(&board);
                }
            }
            if board.stopping_for().is_some_and(|time| time > DRAIN_TIME) {
                warn!("could not drain in time: what was not committed will be read again at the next start");
                break Ok(());
            }
        };
        if timeout(CLOSE_TIME, closed).await.is_err() {
            warn!("exiting without leaving the consumer group");
        }
        outcome.inspect(|()| info!("stopped"))
 });
    // A what-if that is still being solved is not waited for.
    runtime.shutdown_background();
    outcome
}

fn drain(board: &Board) {
    info!("draining");
    board.stop();
}
