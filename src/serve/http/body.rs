//! Bodies, within the limits on size, time and memory.

use std::sync::Arc;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{HeaderMap, StatusCode, header};
use http_body_util::BodyExt;

use crate::serve::Service;
use crate::serve::admission::{Load, Ticket};
use crate::serve::failure::{Answer, Failure};

/// Memory is charged as it arrives, so a client cannot hold more than it has sent.
pub async fn receive(
    service: &Service,
    headers: &HeaderMap,
    mut body: Body,
) -> Answer<(Bytes, Arc<Ticket>)> {
    if headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        return Err(Failure::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "the body is compressed",
            "send it without Content-Encoding",
        ));
    }
    let (limits, ticket) = (service.limits, service.admission.ticket());
    let check_size = |bytes: u64| {
        if bytes <= limits.body_bytes as u64 {
            return Ok(());
        }
        let cause =
            format!("the body is larger than this server's {} MiB", limits.body_bytes >> 20);
        Err(Failure::too_large(cause, "send less, or use cddb restore"))
    };
    check_size(body.size_hint().lower())?;

    let read = async {
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| {
                Failure::bad_request(format!("the body broke off: {error}"), "send it again")
            })?;
            let data = frame.into_data().unwrap_or_default();
            check_size((bytes.len() + data.len()) as u64)?;
            ticket.add(Load { pictures: 0, bytes: data.len() })?;
            bytes.extend_from_slice(&data);
        }
        Answer::Ok(bytes)
    };
    let bytes = tokio::time::timeout(limits.read_time, read).await.map_err(|_| {
        let cause = format!("the body took over {} s to arrive", limits.read_time.as_secs());
        Failure::new(StatusCode::REQUEST_TIMEOUT, cause, "send it faster, or send less")
    })??;
    Ok((bytes.into(), ticket))
}

/// An answer that counts as memory in use until its last byte is sent.
pub fn send(bytes: Vec<u8>, ticket: Arc<Ticket>) -> Body {
    struct Held {
        bytes: Vec<u8>,
        _ticket: Arc<Ticket>,
    }
    impl AsRef<[u8]> for Held {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    ticket.leave_queue();
    Bytes::from_owner(Held { bytes, _ticket: ticket }).into()
}
