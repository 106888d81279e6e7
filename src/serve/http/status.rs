//! Health, metadata and metrics.

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Shared;
use crate::Task;
use crate::serve::Service;
use crate::serve::catalogue::Served;
use crate::serve::failure::{Answer, Failure};

/// Every model has this one version.
pub const VERSION: &str = "1";

#[derive(Deserialize)]
pub struct ModelPath {
    model: String,
    version: Option<String>,
}

pub type InPath = Result<Path<ModelPath>, PathRejection>;

pub fn model_in(service: &Service, path: InPath) -> Answer<&Served> {
    let missing = |cause: &str, remedy: &str| Failure::new(StatusCode::NOT_FOUND, cause, remedy);
    let Path(path) = path.map_err(|_| missing("the model's name is not text", "check the path"))?;
    if path.version.is_some_and(|version| version != VERSION) {
        return Err(missing("there is no such version", &format!("give {VERSION}, or none")));
    }
    service.catalogue.named(&path.model)
}

/// The protocol wants a 4xx status for "no".
fn check_devices(service: &Service, is_healthy: impl Fn(&[&str]) -> bool) -> Answer<()> {
    match service.scheduler.lost_devices() {
        lost if is_healthy(&lost) => Ok(()),
        lost => Err(Failure::bad_request(
            format!("{} failed", lost.join(" and ")),
            "check nvidia-smi, and restart the server",
        )),
    }
}

pub async fn live(State(service): Shared) -> Answer<Json<Value>> {
    check_devices(&service, |_| service.scheduler.can_work())?;
    Ok(Json(json!({"live": true})))
}

pub async fn ready(State(service): Shared) -> Answer<Json<Value>> {
    check_devices(&service, |lost| lost.is_empty())?;
    Ok(Json(json!({"live": true, "ready": true})))
}

pub async fn model_ready(State(service): Shared, path: InPath) -> Answer<Json<Value>> {
    // This route takes no token, so it does not list the other models.
    let unknown = |_| {
        Failure::new(StatusCode::NOT_FOUND, "there is no such model", "check its name and version")
    };
    let name = &model_in(&service, path).map_err(unknown)?.name;
    check_devices(&service, |lost| lost.is_empty())?;
    Ok(Json(json!({"name": name, "ready": true})))
}

pub async fn server_metadata() -> Json<Value> {
    Json(
        json!({"name": "cddb", "version": env!("CARGO_PKG_VERSION"), "extensions": ["binary_tensor_data"]}),
    )
}

/// The tensors that the model's own task needs.
pub async fn model_metadata(State(service): Shared, path: InPath) -> Answer<Json<Value>> {
    let Served { name, model, .. } = model_in(&service, path)?;
    let tensor = |name: &str, datatype: &str, shape: &[i32]| json!({"name": name, "datatype": datatype, "shape": shape});
    let pictures = |name| match model.task() {
        // Its tables and coefficients are in the file.
        Some(Task::Jpeg) => tensor(name, "BYTES", &[-1]),
        _ => tensor(name, "UINT8", &[-1, -1, -1, 3]),
    };
    let mut inputs = vec![pictures("picture")];
    inputs.extend(
        model.task().is_some_and(Task::takes_mask).then(|| tensor("mask", "UINT8", &[-1; 3])),
    );
    inputs.extend((model.task() == Some(Task::Deblur)).then(|| tensor("kernel", "FP32", &[-1; 2])));
    Ok(Json(
        json!({"name": name, "versions": [VERSION], "platform": "cddb", "inputs": inputs, "outputs": [pictures("restored")]}),
    ))
}

pub async fn metrics(State(service): Shared) -> impl IntoResponse {
    let (metrics, load) = (&service.metrics, service.admission.load());
    metrics.pictures.set(load.pictures as i64);
    metrics.request_bytes.set(load.bytes as i64);
    (
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        metrics.render(),
    )
}
