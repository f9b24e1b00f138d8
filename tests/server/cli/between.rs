//! A network between a command and its server, which can break or refuse some requests.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::support::Server;

/// What the first release did not know.
const NEW_PARAMETERS: &[&str] = &["batch=", "count=", "final=", "delay=backoff", "live="];

pub struct Between {
    /// The flag that leads a command here.
    pub flag: String,
    cut: Arc<Notify>,
    _task: JoinSet<()>,
}

impl Between {
    pub async fn open(server: &Server) -> Self {
        Self::refusing(server, &[], "", "").await
    }

    pub async fn with_no_websockets(server: &Server) -> Self {
        Self::refusing(server, &["/consume"], "502 Bad Gateway", "").await
    }

    pub async fn as_an_old_server(server: &Server) -> Self {
        let problem = r#"{"code":"unknown_parameter","detail":"Unknown parameter"}"#;
        Self::refusing(server, NEW_PARAMETERS, "400 Bad Request", problem).await
    }

    async fn refusing(server: &Server, words: &'static [&str], status: &str, body: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let flag = format!("--server={}", listener.local_addr().unwrap());
        let refusal = format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let (cut, address, mut task) = (Arc::new(Notify::new()), server.address, JoinSet::new());
        let cutting = Arc::clone(&cut);
        task.spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                tokio::select! {
                    Ok((near, _)) = listener.accept() => {
                        let far = TcpStream::connect(address).await.unwrap();
                        connections.spawn(carry(near, far, words, refusal.clone()));
                    }
                    () = cutting.notified() => connections.abort_all(),
                }
            }
        });
        Self { flag, cut, _task: task }
    }

    /// Breaks the connections that are open.
    pub fn cut(&self) {
        self.cut.notify_one();
    }
}

async fn carry(
    mut near: TcpStream,
    mut far: TcpStream,
    words: &[&str],
    refusal: String,
) -> Option<()> {
    let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    loop {
        tokio::select! {
            read = near.read(&mut up) => {
                let bytes = &up[..read.ok().filter(|length| *length > 0)?];
                let text = String::from_utf8_lossy(bytes);
                match words.iter().any(|word| text.contains(word)) {
                    true => near.write_all(refusal.as_bytes()).await.ok()?,
                    false => far.write_all(bytes).await.ok()?,
                }
            }
            read = far.read(&mut down) => {
                near.write_all(&down[..read.ok().filter(|length| *length > 0)?]).await.ok()?;
            }
        }
    }
}
