//! A network between a node and its Redis that can lose one answer.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::support::redis::Redis;

/// The operation whose answer is to be lost, and whether it reaches Redis first.
type Plan = Arc<Mutex<Option<(&'static str, bool)>>>;

pub struct Relay {
    pub url: String,
    plan: Plan,
    _task: JoinSet<()>,
}

impl Relay {
    pub async fn to(redis: &Redis) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let (plan, address, mut task) = (Plan::default(), redis.address(), JoinSet::new());
        let shared = plan.clone();
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((node, _)) = listener.accept().await {
                connections.spawn(carry(node, address.clone(), shared.clone()));
            }
        });
        Self { url, plan, _task: task }
    }

    /// The next such operation runs, and its connection breaks before the answer.
    pub fn lose_answer_to(&self, operation: &'static str) {
        *self.plan.lock().unwrap() = Some((operation, true));
    }

    /// The next such operation breaks its connection and does not run.
    pub fn lose(&self, operation: &'static str) {
        *self.plan.lock().unwrap() = Some((operation, false));
    }

    pub fn has_struck(&self) -> bool {
        self.plan.lock().unwrap().is_none()
    }
}

async fn carry(mut node: TcpStream, redis: String, plan: Plan) -> std::io::Result<()> {
    let mut redis = TcpStream::connect(redis).await?;
    node.set_nodelay(true)?;
    redis.set_nodelay(true)?;
    let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    loop {
        tokio::select! {
            read = node.read(&mut up) => {
                let bytes = &up[..read?];
                let text = String::from_utf8_lossy(bytes);
                let is_it = |plan: &mut (&str, bool)| text.contains(&format!("\r\n{}\r\n", plan.0));
                let strike = plan.lock().unwrap().take_if(is_it);
                if bytes.is_empty() || matches!(strike, Some((_, false))) {
                    return Ok(());
                }
                redis.write_all(bytes).await?;
                if strike.is_some() {
                    // Redis closes its end once it has run everything that came before this.
                    redis.write_all(b"QUIT\r\n").await?;
                    return redis.read_to_end(&mut down).await.map(drop);
                }
            }
            read = redis.read(&mut down) => match read? {
                0 => return Ok(()),
                length => node.write_all(&down[..length]).await?,
            },
        }
    }
}
