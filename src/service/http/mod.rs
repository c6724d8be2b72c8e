//! The routes: the probes, `/metrics` and the read API.

mod questions;
mod status;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, Path, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::get, routing::post};
use subtle::ConstantTimeEq;

use super::{board::Board, metrics};

use crate::text::quoted;

const STUCK_POLLING: Duration = Duration::from_secs(60);
/// One event can need many solves, of up to a few seconds each.
const STUCK_WORKING: Duration = Duration::from_secs(600);

type Shared = State<Arc<Board>>;

pub fn router(board: Arc<Board>) -> Router {
    Router::new()
        .route("/status/fleet", get(status::fleet))
        .route("/status/portfolios/{name}", get(status::portfolio))
        .route("/status/portfolios/{name}/curves", get(questions::curves))
        .route("/status/portfolios/{name}/allocation", get(questions::allocation))
        .route("/metrics", get(scrape))
        .route("/api/v1/portfolios", get(portfolios))
        .route("/api/v1/portfolios/{name}", get(portfolio))
        .route(
            "/api/v1/portfolios/{name}/what-if",
            post(questions::what_if).layer(DefaultBodyLimit::max(64 << 10)),
        )
        .route("/api/v1/alerts", get(alerts))
        .fallback(async || error(StatusCode::NOT_FOUND, "no such route".to_owned()))
        .layer(from_fn_with_state(board.clone(), guard))
        .merge(status::page())
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .with_state(board)
}

/// Asks for the token, if there is one. It is read each time, so that it can be replaced while running.
async fn guard(State(board): Shared, request: Request, next: Next) -> Response {
    let offered = request
        .headers()
        .get(AUTHORIZATION)
        .and_then(|value| value.as_bytes().split_at_checked("Bearer ".len()));
    let offered = offered
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
        .map(|(_, token)| token.trim_ascii());
    let token = board.config.load().token.as_ref().map(|token| token.reveal());
    match token {
        Some(Err(problem)) => {
            tracing::warn!("refusing a request: {problem}");
            error(StatusCode::SERVICE_UNAVAILABLE, "the token cannot be checked".to_owned())
        }
        Some(Ok(token)) if !offered.is_some_and(|offered| offered.ct_eq(token.trim().as_bytes()).into()) => {
            let refusal = error(StatusCode::UNAUTHORIZED, "this needs a bearer token".to_owned());
            ([(WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
        }
        _ => ([("x-content-type-options", "nosniff")], next.run(request).await).into_response(),
    }
}

async fn health(State(board): Shared) -> (StatusCode, &'static str) {
    if board.pulse.silence() > STUCK_POLLING {
        (StatusCode::SERVICE_UNAVAILABLE, "the Kafka poll loop is stuck\n")
    } else if board.held().iter().any(|(_, seat)| seat.pulse.silence() > STUCK_WORKING) {
        (StatusCode::SERVICE_UNAVAILABLE, "a partition is stuck\n")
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
    board.view(&name).map_or_else(|| absent(&board, &name), |view| Json(&view.assessment).into_response())
}

fn absent(board: &Board, name: &str) -> Response {
    match board.config.load().portfolios.iter().any(|known| known.name == name) {
        true => error(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("portfolio {name:?} is being restored, or is on another replica"),
        ),
        false => error(StatusCode::NOT_FOUND, format!("there is no portfolio {}", quoted(name))),
    }
}

async fn alerts(State(board): Shared) -> Response {
    Json(board.firing().iter().map(|notice| &notice.alert).collect::<Vec<_>>()).into_response()
}

fn error(status: StatusCode, message: String) -> Response {
    (status, Json(serde_json::json!({ "error": message }))).into_response()
}
