//! What Prometheus scrapes. No label holds text from a request.

use std::sync::Arc;

use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

type Labels<const COUNT: usize> = [(&'static str, String); COUNT];

/// Clones share their values.
#[derive(Clone)]
pub struct Metrics {
    pub requests: Family<Labels<2>, Counter>,
    pub request_seconds: Histogram,
    pub queue_seconds: Histogram,
    pub compute_seconds: Histogram,
    pub batch_size: Histogram,
    pub dropped: Counter,
    pub pictures: Gauge,
    pub request_bytes: Gauge,
    pub device_up: Family<Labels<1>, Gauge>,
    pub device_free_bytes: Family<Labels<1>, Gauge>,
    registry: Arc<Registry>,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
            registry.register(name, help, metric.clone());
            metric
        }
        let seconds = || Histogram::new(exponential_buckets(0.001, 2.0, 20));
        let sizes = Histogram::new(exponential_buckets(1.0, 2.0, 8));
        let mut registry = Registry::with_prefix("cddb");
        let to = &mut registry;
        Self {
            requests: add(to, "requests", "Requests, by route and status", Family::default()),
            request_seconds: add(
                to,
                "request_seconds",
                "From a restoration's request to its answer",
                seconds(),
            ),
            queue_seconds: add(to, "queue_seconds", "A picture's wait for a device", seconds()),
            compute_seconds: add(to, "compute_seconds", "A batch's time on its device", seconds()),
            batch_size: add(to, "batch_size", "Pictures in a batch", sizes),
            dropped: add(
                to,
                "dropped_pictures",
                "Pictures left unfinished since their client had gone",
                Counter::default(),
            ),
            pictures: add(
                to,
                "accepted_pictures",
                "Pictures that are accepted and not yet answered",
                Gauge::default(),
            ),
            request_bytes: add(
                to,
                "request_memory_bytes",
                "Host memory set aside for requests",
                Gauge::default(),
            ),
            device_up: add(to, "device_up", "Whether a device works", Family::default()),
            device_free_bytes: add(
                to,
                "device_free_bytes",
                "A device's free memory",
                Family::default(),
            ),
            registry: Arc::new(registry),
        }
    }

    /// In the OpenMetrics text format.
    pub fn render(&self) -> String {
        let mut page = String::new();
        text::encode(&mut page, &self.registry).expect("a string takes any text");
        page
    }
}
