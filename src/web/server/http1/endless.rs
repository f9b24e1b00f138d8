//! Writing a response that may go on for hours. It leaves hyper before its first byte, so that
//! while it has nothing to say it costs only its socket and its body. The connection ends with it.

use std::io;
use std::pin::pin;
use std::time::SystemTime;

use axum::body::Body;
use axum::response::Response;
use bytes::Buf;
use futures_util::StreamExt;
use futures_util::future::poll_immediate;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use crate::web::server::{Server, Transport};

/// The head to write, and the body.
pub fn split(response: Response, is_chunked: bool) -> (Vec<u8>, Body) {
    let (parts, body) = response.into_parts();
    let (version, coding) =
        if is_chunked { ("1.1", "transfer-encoding: chunked\r\n") } else { ("1.0", "") };
    let (status, date) = (parts.status, httpdate::fmt_http_date(SystemTime::now()));
    let head = format!("HTTP/{version} {status}\r\ndate: {date}\r\nconnection: close\r\n{coding}");
    let mut head = head.into_bytes();
    for (name, value) in &parts.headers {
        head.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    head.extend(b"\r\n");
    (head, body)
}

/// `None` unless all was written.
pub async fn pour(
    transport: &mut Transport,
    (head, body): (Vec<u8>, Body),
    is_chunked: bool,
    server: &Server,
) -> Option<()> {
    write(transport, io::Cursor::new(head), server).await?;
    let mut pieces = body.into_data_stream();
    loop {
        match transport.unless_hung_up(|cx| pieces.poll_next_unpin(cx)).await?.transpose().ok()? {
            Some(piece) if is_chunked && !piece.is_empty() => {
                let size = io::Cursor::new(format!("{:x}\r\n", piece.len()));
                write(transport, size.chain(piece).chain(&b"\r\n"[..]), server).await?;
            }
            Some(piece) => write(transport, piece, server).await?,
            None if is_chunked => return write(transport, &b"0\r\n\r\n"[..], server).await,
            None => return Some(()),
        }
    }
}

async fn write(transport: &mut Transport, mut bytes: impl Buf, server: &Server) -> Option<()> {
    while bytes.has_remaining() {
        patiently(transport.write_buf(&mut bytes), server).await.filter(|written| *written > 0)?;
    }
    patiently(transport.flush(), server).await
}

/// Only a step that has to wait pays for a timer. Shutdown does not wait for it.
async fn patiently<T>(step: impl Future<Output = io::Result<T>>, server: &Server) -> Option<T> {
    let mut step = pin!(step);
    if let Some(done) = poll_immediate(&mut step).await {
        return done.ok();
    }
    let waiting =
        Box::pin(server.stop.run_until_cancelled(timeout(server.limits.write_timeout, step)));
    waiting.await?.ok()?.ok()
}
