//! Health, metadata and metrics.

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Shared;
use crate::serve::Service;
use crate::serve::catalogue::Served;
use crate::serve::failure::{Answer, Failure};
use crate::{Model, Task};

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
        json!({"name": "cddb", "version": env!("CARGO_PKG_VERSION"), "extensions": ["binary_tensor_data", "model_configuration"]}),
    )
}

/// A name, a datatype and a shape.
type Declared = (&'static str, &'static str, &'static [i32]);

/// The inputs that the model's own task needs, and the output.
fn signature(model: &Model) -> (Vec<Declared>, Declared) {
    let (datatype, shape): (_, &[i32]) = match model.task() {
        // Its tables and coefficients are in the file.
        Some(Task::Jpeg) => ("BYTES", &[-1]),
        _ => ("UINT8", &[-1, -1, -1, 3]),
    };
    let mut inputs = vec![("picture", datatype, shape)];
    match model.task() {
        Some(Task::Deblur) => inputs.push(("kernel", "FP32", &[-1, -1])),
        Some(task) if task.takes_mask() => inputs.push(("mask", "UINT8", &[-1, -1, -1])),
        _ => {}
    }
    (inputs, ("restored", datatype, shape))
}

pub async fn model_metadata(State(service): Shared, path: InPath) -> Answer<Json<Value>> {
    let Served { name, model, .. } = model_in(&service, path)?;
    let tensor = |(name, datatype, shape): Declared| json!({"name": name, "datatype": datatype, "shape": shape});
    let (inputs, output) = signature(model);
    let inputs: Vec<_> = inputs.into_iter().map(tensor).collect();
    Ok(Json(
        json!({"name": name, "versions": [VERSION], "platform": "cddb", "inputs": inputs, "outputs": [tensor(output)]}),
    ))
}

/// The same in Triton's own form, which many of its clients ask for first.
pub async fn model_configuration(State(service): Shared, path: InPath) -> Answer<Json<Value>> {
    let Served { name, model, .. } = model_in(&service, path)?;
    let tensor = |(name, datatype, shape): Declared| {
        let datatype = if datatype == "BYTES" { "STRING" } else { datatype };
        json!({"name": name, "data_type": format!("TYPE_{datatype}"), "dims": shape})
    };
    let (inputs, output) = signature(model);
    let inputs: Vec<_> = inputs.into_iter().map(tensor).collect();
    // With a largest batch of 0, the dimensions are whole shapes.
    Ok(Json(
        json!({"name": name, "platform": "cddb", "max_batch_size": 0, "input": inputs, "output": [tensor(output)]}),
    ))
}

/// Triton's list of models.
pub async fn model_index(State(service): Shared) -> Json<Value> {
    let state = if service.scheduler.lost_devices().is_empty() { "READY" } else { "UNAVAILABLE" };
    let entry = |name| json!({"name": name, "version": VERSION, "state": state});
    Json(service.catalogue.names().into_iter().map(entry).collect())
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
