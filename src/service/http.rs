//! The probes, `/metrics` and the read API.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Path, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::get, routing::post};
use subtle::ConstantTimeEq;

use super::{board::Board, metrics};
use crate::monitor::what_if::Scenario;
use crate::text::quoted;

const STUCK_POLLING: Duration = Duration::from_secs(60);
/// One event can need many solves, of up to a few seconds each.
const STUCK_WORKING: Duration = Duration::from_secs(600);

const MAX_BODY_BYTES: usize = 64 << 10;
/// A what-if starts no solve after the first time, and is answered with an error after the second.
const WHAT_IF_TIME: (Duration, Duration) = (Duration::from_secs(20), Duration::from_secs(60));
/// One is worked on at a time, so that they cannot crowd out the events. This is how long another waits its turn.
const WHAT_IF_QUEUE: Duration = Duration::from_secs(10);

const INDEX: &str = "ruinwatch

/api/v1/portfolios       the latest assessment of each portfolio on this replica
/api/v1/portfolios/NAME  one assessment
/api/v1/portfolios/NAME/what-if  (POST) the figures under a scenario
/api/v1/alerts           the alerts that are firing
/metrics                 Prometheus metrics
/healthz, /readyz        probes
";

type Shared = State<Arc<Board>>;

pub fn router(board: Arc<Board>) -> Router {
    Router::new()
        .route("/", get(INDEX))
        .route("/metrics", get(scrape))
        .route("/api/v1/portfolios", get(portfolios))
        .route("/api/v1/portfolios/{name}", get(portfolio))
        .route(
            "/api/v1/portfolios/{name}/what-if",
            post(what_if).layer(DefaultBodyLimit::max(MAX_BODY_BYTES)),
        )
        .route("/api/v1/alerts", get(alerts))
        .fallback(async || error(StatusCode::NOT_FOUND, "no such route: / lists them".to_owned()))
        .layer(from_fn_with_state(board.clone(), guard))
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

async fn what_if(State(board): Shared, Path(name): Path<String>, body: Bytes) -> Response {
    static TURN: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(1);
    let scenario: Scenario = match serde_json::from_slice(&body) {
        Ok(scenario) => scenario,
        Err(problem) => return error(StatusCode::BAD_REQUEST, format!("the body is no scenario: {problem}")),
    };
    let Ok(turn) = tokio::time::timeout(WHAT_IF_QUEUE, TURN.acquire()).await else {
        return error(
            StatusCode::TOO_MANY_REQUESTS,
            "another what-if is being worked on: try again".to_owned(),
        );
    };
    let Some(view) = board.view(&name) else { return absent(&board, &name) };
    let (config, started) = (board.config.load_full(), Instant::now());
    let work = tokio::task::spawn_blocking(move || {
        let (_turn, (portfolio, ledger)) = (turn, &view.source);
        scenario.answer((portfolio, &config.rules), (ledger, view.assessment.events), &|| {
            started.elapsed() < WHAT_IF_TIME.0
        })
    });
    match tokio::time::timeout(WHAT_IF_TIME.1, work).await {
        Ok(Ok(Ok(answer))) => Json(answer).into_response(),
        Ok(Ok(Err(problem))) => error(StatusCode::BAD_REQUEST, problem),
        Ok(Err(_)) => error(StatusCode::INTERNAL_SERVER_ERROR, "the work on this scenario died".to_owned()),
        Err(_) => error(
            StatusCode::SERVICE_UNAVAILABLE,
            "this takes over a minute: run it with ruinwatch what-if --events".to_owned(),
        ),
    }
}

async fn alerts(State(board): Shared) -> Response {
    Json(board.firing().iter().map(|notice| &notice.alert).collect::<Vec<_>>()).into_response()
}

fn error(status: StatusCode, message: String) -> Response {
    (status, Json(serde_json::json!({ "error": message }))).into_response()
}
