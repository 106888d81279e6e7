//! One line of JSON on standard error for each event.

use std::io::{self, Write};
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::Value;

pub fn info(event: &str, fields: Value) {
    write("info", event, fields);
}

pub fn error(event: &str, fields: Value) {
    write("error", event, fields);
}

fn write(level: &str, event: &str, mut fields: Value) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    fields["time"] = (now.as_millis() as f64 / 1e3).into();
    fields["level"] = level.into();
    fields["event"] = event.into();
    // A log that cannot be written must not stop the service.
    let _ = io::stderr().write_all(format!("{fields}\n").as_bytes());
}
