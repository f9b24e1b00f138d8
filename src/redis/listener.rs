//! Subscriptions that outlive connections, and say when they may have missed something.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ::redis::{PushInfo, PushKind, cmd};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Notify, broadcast};

use super::connection::Connection;
use super::dial::Purpose;
use super::routes::{Lane, Primary};
use super::url::Address;
use super::{Error, Keys, Shared, Value};

/// How many messages a subscriber may fall behind before it misses some.
const BACKLOG: usize = 4096;
const ECHO_INTERVAL: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Message(Bytes),
    /// Messages may have been lost, and arrive again from now on: look at the state itself. It
    /// is also the first notice of every subscription.
    Missed,
}

pub struct Notices(broadcast::Receiver<Notice>);

impl Notices {
    /// Cancelling loses nothing.
    pub async fn next(&mut self) -> Notice {
        match self.0.recv().await {
            Ok(notice) => notice,
            Err(RecvError::Lagged(_)) => Notice::Missed,
            Err(RecvError::Closed) => std::future::pending().await,
        }
    }
}

struct Channel {
    sender: broadcast::Sender<Notice>,
    /// Subscribed to on the present connection, and everyone has been told.
    live: bool,
}

pub struct Listener {
    channels: Mutex<HashMap<String, Channel>>,
    added: Notify,
    /// This process publishes here to see whether messages arrive.
    echo_channel: String,
    echoed: Notify,
    trouble: Mutex<Option<String>>,
}

impl Listener {
    pub fn new(keys: &Keys) -> Self {
        Self {
            channels: Mutex::default(),
            added: Notify::new(),
            echo_channel: keys.channel(&format!("echo:{:032x}", rand::random::<u128>())),
            echoed: Notify::new(),
            trouble: Mutex::new(Some("not subscribed yet".into())),
        }
    }

    pub fn subscribe(&self, name: &str) -> Notices {
        let mut channels = self.channels.lock();
        let new = || Channel { sender: broadcast::Sender::new(BACKLOG), live: false };
        let channel = channels.entry(name.to_owned()).or_insert_with(new);
        channel.live = false;
        self.added.notify_one();
        Notices(channel.sender.subscribe())
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().as_ref().map(|reason| format!("wake-ups do not arrive: {reason}"))
    }

    fn deliver(&self, push: PushInfo) {
        let (PushKind::Message, Ok([Value::BulkString(name), Value::BulkString(message)])) =
            (push.kind, <[Value; 2]>::try_from(push.data))
        else {
            return;
        };
        let name = String::from_utf8_lossy(&name);
        if name == self.echo_channel {
            self.echoed.notify_waiters();
        } else if let Some(channel) = self.channels.lock().get(&*name) {
            let _ = channel.sender.send(Notice::Message(message.into()));
        }
    }

    fn doubt_all(&self) {
        self.channels.lock().values_mut().for_each(|channel| channel.live = false);
    }

    async fn catch_up(&self, connection: &Connection) -> Result<(), String> {
        loop {
            let next =
                self.channels.lock().iter_mut().find(|(_, it)| !it.live).map(|(name, it)| {
                    it.live = true;
                    (name.clone(), it.sender.clone())
                });
            let Some((name, sender)) = next else { return Ok(()) };
            subscribe(connection, &name).await?;
            let _ = sender.send(Notice::Missed);
        }
    }

    async fn echo(&self, through: &Primary, timeout: Duration) -> Result<(), String> {
        // A primary that is down is reported as that, and publishes nothing that could be lost.
        let Ok(connection) = through.peer(Lane::Quick).connection() else { return Ok(()) };
        let echoed = self.echoed.notified();
        match connection.query::<()>(cmd("PUBLISH").arg(&self.echo_channel).arg("")).await {
            Err(Error::Unconfirmed(_)) => return Ok(()),
            published => published.map_err(|error| error.to_string())?,
        }
        let lost = |_| format!("a message published on {} was lost", through.address);
        tokio::time::timeout(timeout, echoed).await.map_err(lost)
    }
}

async fn subscribe(connection: &Connection, channel: &str) -> Result<(), String> {
    connection.query(cmd("SUBSCRIBE").arg(channel)).await.map_err(|error| error.to_string())
}

pub async fn run(shared: Arc<Shared>) {
    let mut reconnected = shared.events.reconnected.subscribe();
    loop {
        reconnected.mark_unchanged();
        let Err(reason) = listen(&shared).await;
        let was_listening = shared.listener.trouble.lock().replace(reason.clone()).is_none();
        if was_listening {
            tracing::warn!(%reason, "lost the subscription to Redis");
        } else {
            let _ = tokio::time::timeout(PAUSE, reconnected.changed()).await;
        }
    }
}

/// Listens on any one primary, since a Cluster passes each message to all its nodes.
async fn listen(shared: &Shared) -> Result<Infallible, String> {
    let mut reconnected = shared.events.reconnected.subscribe();
    let address = {
        let routes = shared.routes();
        let up = routes.primaries.iter().filter(|it| it.peer(Lane::Quick).connection().is_ok());
        fastrand::choice(up.collect::<Vec<_>>()).ok_or("no primary is up")?.address.clone()
    };
    tokio::select! {
        _ = reconnected.wait_for(|_| shared.routes().at(&address).is_none()) => {
            Err("its server is no longer a primary".into())
        }
        ended = listen_at(shared, &address) => ended,
    }
}

/// The three run side by side, so that the wait for a lost echo hides neither of the others.
async fn listen_at(shared: &Shared, address: &Address) -> Result<Infallible, String> {
    let (listener, receiver) = (&shared.listener, shared.listener.clone());
    let mut reconnected = shared.events.reconnected.subscribe();
    let purpose = Purpose::Subscriber(Arc::new(move |push| receiver.deliver(push)));
    let connection = shared.dialer.dial(address, &purpose).await?;
    subscribe(&connection, &listener.echo_channel).await?;
    listener.doubt_all();
    listener.catch_up(&connection).await?;
    let subscribing = async {
        loop {
            tokio::select! {
                () = listener.added.notified() => {}
                // Subscribers that failed to look while a primary was away must look again.
                _ = reconnected.changed() => listener.doubt_all(),
            }
            listener.catch_up(&connection).await?;
        }
    };
    tokio::select! {
        () = connection.closed() => Err(connection.why_closed()),
        ended = subscribing => ended,
        ended = keep_echoing(shared) => ended,
    }
}

/// Through every primary at first, and then through one at a time.
async fn keep_echoing(shared: &Shared) -> Result<Infallible, String> {
    let (listener, timeout) = (&shared.listener, shared.dialer.timeout);
    for primary in &shared.routes().primaries {
        listener.echo(primary, timeout).await?;
    }
    *listener.trouble.lock() = None;
    let mut turn = 0;
    loop {
        tokio::time::sleep(ECHO_INTERVAL).await;
        let routes = shared.routes();
        turn = (turn + 1) % routes.primaries.len().max(1);
        if let Some(primary) = routes.primaries.get(turn) {
            listener.echo(primary, timeout).await?;
        }
    }
}
