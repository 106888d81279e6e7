//! Accepting connections, and ending them without losing an answer.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use axum::http::{HeaderValue, Request, header};
use hyper::server::conn::http1;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutStream;

use crate::error::EXIT_INTERRUPTED;
use crate::serve::{Service, log};

/// Under the usual limit of 1024 open files. Further ones wait in the system's backlog.
const MAX_CONNECTIONS: usize = 900;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// After the signal, how long a connection may take to start one last request.
const LAST_CALL: Duration = Duration::from_secs(1);
/// Accepting fails when files run out, which trying again at once would not mend.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const LINGER: Duration = Duration::from_secs(1);

/// Returns after a signal, once every connection has ended. `details` go into the first log line.
pub fn serve(
    listener: std::net::TcpListener,
    service: Arc<Service>,
    mut details: Value,
) -> io::Result<()> {
    let (stop, stopping) = watch::channel(false);
    // A second signal does not wait.
    let on_signal = move || {
        if stop.send_replace(true) {
            std::process::exit(EXIT_INTERRUPTED);
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cores.min(4))
        .max_blocking_threads(cores.max(8))
        .enable_all()
        .build()?;
    runtime.block_on(async {
        watch_signals(on_signal)?;
        details["address"] = listener.local_addr()?.to_string().into();
        listener.set_nonblocking(true)?;
        let listener = TcpListener::from_std(listener)?;
        let terms = Terms {
            router: super::router(service.clone()),
            read_time: service.limits.read_time,
            stopping,
        };
        log::info("listening", details);
        accept(listener, terms).await
    })
}

#[cfg(unix)]
fn watch_signals(on_signal: impl Fn() + Send + 'static) -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    tokio::spawn(async move {
        while tokio::select! { one = terminate.recv() => one, one = interrupt.recv() => one }
            .is_some()
        {
            on_signal();
        }
    });
    Ok(())
}

#[cfg(not(unix))]
fn watch_signals(on_signal: impl Fn() + Send + 'static) -> io::Result<()> {
    ctrlc::set_handler(on_signal).map_err(io::Error::other)
}

async fn accept(listener: TcpListener, terms: Terms) -> io::Result<()> {
    let (mut connections, mut stopping) = (JoinSet::new(), terms.stopping.clone());
    while !*stopping.borrow_and_update() {
        tokio::select! {
                    _ = stopping.changed() => {}
                    Some(_) = connections.join_next() => {}
                    accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                        Ok((stream, peer)) => _ = connections.spawn(terms.clone().converse(stream, peer)),
                        Err(error) => {
                            log::error("accept_failed", json!({"error": error.to_string()}));
        sleep(ACCEPT_PAUSE).await;
                        }
                    },
                }
    }
    // Those in the backlog look accepted to their clients, so they are served too.
    let listener = listener.into_std()?;
    for (stream, peer) in std::iter::from_fn(|| listener.accept().ok()).take(MAX_CONNECTIONS) {
        if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream))
        {
            connections.spawn(terms.clone().converse(stream, peer));
        }
    }
    drop(listener);
    log::info("draining", json!({"connections": connections.len()}));
    while connections.join_next().await.is_some() {}
    Ok(())
}

#[derive(Clone)]
struct Terms {
    router: Router,
    read_time: Duration,
    stopping: watch::Receiver<bool>,
}

impl Terms {
    /// A connection's errors are its client's to see, and end only that connection.
    async fn converse(self, stream: TcpStream, peer: SocketAddr) {
        let Self { router, read_time, mut stopping } = self;
        let _ = stream.set_nodelay(true);
        let mut stream = TimeoutStream::new(stream);
        stream.set_write_timeout(Some(read_time));
        let mut stream = pin!(stream);

        let (router, is_last) = (TowerToHyperService::new(router), stopping.clone());
        let answer = service_fn(move |mut request: Request<_>| {
            request.extensions_mut().insert(ConnectInfo(peer));
            let (response, is_last) = (router.call(request), is_last.clone());
            async move {
                response.await.map(|mut response| {
                    let close = is_last
                        .borrow()
                        .then(|| (header::CONNECTION, HeaderValue::from_static("close")));
                    response.headers_mut().extend(close);
                    response
                })
            }
        });
        {
            let mut builder = http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(read_time)
                .max_buf_size(MAX_HEAD_BYTES);
            let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut stream), answer));
            let last_call = async {
                let _ = stopping.wait_for(|&stopping| stopping).await;
                sleep(LAST_CALL).await;
            };
            tokio::select! {
                _ = &mut connection => {}
                () = last_call => {
                    connection.as_mut().graceful_shutdown();
                    let _ = connection.await;
                }
            }
        }
        // Closing on unread bytes resets the connection, and the client would never see its refusal.
        let _ = stream.shutdown().await;
        let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }
}
