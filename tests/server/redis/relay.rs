//! A network between a node and its Redis that can lose or delay one answer.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::support::redis::Redis;
use crate::support::soon;

/// The operation whose answer is to be lost, and whether it reaches Redis first.
type Plan = Arc<Mutex<Option<(&'static str, bool)>>>;

struct Delay {
    word: &'static str,
    /// The answer waits, and not the request.
    has_run: bool,
    struck: oneshot::Sender<()>,
    is_over: oneshot::Receiver<()>,
}

#[derive(Default)]
struct Hindrances {
    delay: Mutex<Option<Delay>>,
    is_deaf: AtomicBool,
}

pub struct Relay {
    pub url: String,
    plan: Plan,
    hindrances: Arc<Hindrances>,
    _task: JoinSet<()>,
}

impl Relay {
    pub async fn to(redis: &Redis) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let (plan, address, mut task) = (Plan::default(), redis.address(), JoinSet::new());
        let hindrances = Arc::<Hindrances>::default();
        let shared = (plan.clone(), hindrances.clone());
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((node, _)) = listener.accept().await {
                connections.spawn(carry(node, address.clone(), shared.clone()));
            }
        });
        Self { url, plan, hindrances, _task: task }
    }

    /// The next such operation runs, and its connection breaks before the answer.
    pub fn lose_answer_to(&self, operation: &'static str) {
        *self.plan.lock().unwrap() = Some((operation, true));
    }

    /// The next such operation breaks its connection and does not run.
    pub fn lose(&self, operation: &'static str) {
        *self.plan.lock().unwrap() = Some((operation, false));
    }

    /// Runs `request`. The answer to the call that names `word` waits until `meanwhile` is done.
    pub async fn delaying<A, B>(
        &self,
        word: &'static str,
        request: impl Future<Output = A>,
        meanwhile: impl Future<Output = B>,
    ) -> (A, B) {
        let (meant, requested) = tokio::join!(biased; self.delay(word, true, meanwhile), request);
        (requested, meant)
    }

    /// The next call that names `word` reaches Redis only once `meanwhile` is done.
    pub async fn delaying_request(&self, word: &'static str, meanwhile: impl Future<Output = ()>) {
        self.delay(word, false, meanwhile).await;
    }

    async fn delay<T>(&self, word: &'static str, has_run: bool, by: impl Future<Output = T>) -> T {
        let ((struck, has_struck), (_until_over, is_over)) =
            (oneshot::channel(), oneshot::channel());
        *self.hindrances.delay.lock().unwrap() = Some(Delay { word, has_run, struck, is_over });
        soon(has_struck).await.unwrap();
        by.await
    }

    /// From now on, with no sign of it.
    pub fn lose_published_messages(&self) {
        self.hindrances.is_deaf.store(true, Ordering::SeqCst);
    }

    pub fn has_struck(&self) -> bool {
        self.plan.lock().unwrap().is_none()
    }
}

async fn carry(
    mut node: TcpStream,
    redis: String,
    (plan, hindrances): (Plan, Arc<Hindrances>),
) -> std::io::Result<()> {
    let mut redis = TcpStream::connect(redis).await?;
    node.set_nodelay(true)?;
    redis.set_nodelay(true)?;
    let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    loop {
        tokio::select! {
            read = node.read(&mut up) => {
                let bytes = &up[..read?];
                let text = String::from_utf8_lossy(bytes);
                let names = |word| text.contains(&format!("\r\n{word}\r\n"));
                let strike = plan.lock().unwrap().take_if(|plan| names(plan.0));
                if bytes.is_empty() || matches!(strike, Some((_, false))) {
                    return Ok(());
                }
                let delay = hindrances.delay.lock().unwrap().take_if(|delay| names(delay.word));
                let goes_first = delay.as_ref().is_none_or(|delay| delay.has_run);
                if goes_first {
                    redis.write_all(bytes).await?;
                }
                if let Some(Delay { has_run, struck, is_over, .. }) = delay {
                    if has_run {
                        redis.peek(&mut down).await?;
                    }
                    struck.send(()).unwrap();
                    drop(is_over.await);
                }
                if !goes_first {
                    redis.write_all(bytes).await?;
                }
                if strike.is_some() {
                    // Redis closes its end once it has run everything that came before this.
                    redis.write_all(b"QUIT\r\n").await?;
                    return redis.read_to_end(&mut down).await.map(drop);
                }
            }
            read = redis.read(&mut down) => match read? {
                0 => return Ok(()),
                _ if down[0] == b'>' && hindrances.is_deaf.load(Ordering::SeqCst) => {}
                length => node.write_all(&down[..length]).await?,
            },
        }
    }
}
