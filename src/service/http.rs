//! The probes, `/metrics` and the read API.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::get};

use super::{board::Board, metrics};
use crate::text::quoted;

const STUCK_POLLING: Duration = Duration::from_secs(60);
/// One event can need many solves, of up to a few seconds each.
const STUCK_WORKING: Duration = Duration::from_secs(600);

const INDEX: &str = "ruinwatch

/api/v1/portfolios       the latest assessment of each portfolio on this replica
/api/v1/portfolios/NAME  one assessment
/api/v1/alerts           the alerts that are firing
/metrics                 Prometheus metrics
/healthz, /readyz        probes
";

type Shared = State<Arc<Board>>;

pub fn router(board: Arc<Board>) -> Router {
    Router::new()
        .route("/", get(INDEX))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .route("/api/v1/portfolios", get(portfolios))
        .route("/api/v1/portfolios/{name}", get(portfolio))
        .route("/api/v1/alerts", get(alerts))
        .fallback(async || error(StatusCode::NOT_FOUND, "no such route: / lists them".to_owned()))
        .with_state(board)
}

async fn health(State(board): Shared) -> (StatusCode, &'static str) {
    if board.pulse.silence() > STUCK_POLLING {
        (StatusCode::SERVICE_UNAVAILABLE, "the Kafka poll loop is stuck\n")
    } else if board.work_pulse.silence() > STUCK_WORKING {
        (StatusCode::SERVICE_UNAVAILABLE, "the worker is stuck\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}

async fn readiness(State(board): Shared) -> (StatusCode, &'static str) {
    match (board.is_ready(), board.is_stopping()) {
        (true, _) => (StatusCode::OK, "ready\n"),
        (false, true) => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        (false, false) => (StatusCode::SERVICE_UNAVAILABLE, "joining the consumer group, or restoring\n"),
    }
}

async fn scrape(State(board): Shared) -> Response {
    match metrics::render(&board) {
        Ok(text) => ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response(),
        Err(cause) => error(StatusCode::INTERNAL_SERVER_ERROR, cause.to_string()),
    }
}

async fn portfolios(State(board): Shared) -> Response {
    Json(board.views().iter().map(|view| &view.assessment).collect::<Vec<_>>()).into_response()
}

async fn portfolio(State(board): Shared, Path(name): Path<String>) -> Response {
    match board.view(&name) {
        Some(Some(view)) => Json(&view.assessment).into_response(),
        Some(None) => error(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("portfolio {name:?} is being restored, or is on another replica"),
        ),
        None => error(StatusCode::NOT_FOUND, format!("there is no portfolio {}", quoted(&name))),
    }
}

async fn alerts(State(board): Shared) -> Response {
    let views = board.views();
    Json(views.iter().flat_map(|view| &view.alarms).filter_map(|alarm| alarm.1.as_ref()).collect::<Vec<_>>())
        .into_response()
}

fn error(status: StatusCode, message: String) -> Response {
    (status, Json(serde_json::json!({ "error": message }))).into_response()
}
