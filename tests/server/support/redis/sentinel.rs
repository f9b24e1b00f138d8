//! A service that sentinels watch.

use std::collections::HashMap;

use super::{Redis, until};

/// A primary, its replica and their sentinels. The fields keep their names until `rejoin`.
pub struct Sentinel {
    pub primary: Redis,
    pub replica: Redis,
    pub sentinels: Vec<Redis>,
}

impl Sentinel {
    pub async fn start() -> Self {
        Self::with(1, "").await
    }

    /// A majority of the `sentinels` decides. `config` is for the primary and the replica.
    pub async fn with(sentinels: usize, config: &str) -> Self {
        let primary = Redis::with(config).await;
        let port = primary.port.number;
        let replica = Redis::with(&format!("replicaof 127.0.0.1 {port}\n{config}")).await;
        until("the replica is in step", async || primary.says(&["INFO"], "state=online").await)
            .await;
        let mut service = Self { primary, replica, sentinels: Vec::new() };
        for _ in 0..sentinels {
            service.sentinels.push(Redis::with(&service.watching(sentinels)).await);
        }
        service.until_watched().await;
        service
    }

    fn watching(&self, sentinels: usize) -> String {
        let (port, quorum) = (self.primary.port.number, sentinels / 2 + 1);
        format!(
            "sentinel monitor main 127.0.0.1 {port} {quorum}\n\
             sentinel down-after-milliseconds main 2000\n\
             sentinel failover-timeout main 5000"
        )
    }

    /// Waits until every sentinel knows the others, and a replica that it could promote.
    async fn until_watched(&self) {
        for sentinel in &self.sentinels {
            // At the usual 10 s, tests would spend most of their time here.
            sentinel.query::<()>(&["SENTINEL", "DEBUG", "INFO-PERIOD", "1000"]).await;
        }
        for sentinel in &self.sentinels {
            let listed = async |what| -> Vec<HashMap<String, String>> {
                sentinel.query(&["SENTINEL", what, "main"]).await
            };
            let is_fit = |replica: &HashMap<String, String>| {
                replica["flags"] == "slave" && replica["master-link-status"] == "ok"
            };
            until("the sentinel has heard from all", async || {
                listed("REPLICAS").await.iter().any(is_fit)
                    && listed("SENTINELS").await.len() + 1 >= self.sentinels.len()
            })
            .await;
        }
    }

    pub fn url(&self) -> String {
        let addresses: Vec<_> = self.sentinels.iter().map(Redis::address).collect();
        format!("redis+sentinel://{}/main", addresses.join(","))
    }

    /// Promotes the replica while the primary runs. It goes on taking writes for some seconds.
    pub async fn fail_over(&self) {
        until("the failover begins", async || {
            self.sentinels[0].try_query::<()>(&["SENTINEL", "FAILOVER", "main"]).await.is_ok()
        })
        .await;
        self.promoted().await;
    }

    /// Waits until the first sentinel names the replica as the primary. With the primary killed
    /// or frozen, the sentinels get there by themselves.
    pub async fn promoted(&self) {
        self.until_promoted_by(&self.sentinels[0]).await;
    }

    async fn until_promoted_by(&self, sentinel: &Redis) {
        until("the replica is promoted", async || {
            let (_, port): (String, u16) =
                sentinel.query(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"]).await;
            port == self.replica.port.number
        })
        .await;
    }

    /// After a failover, makes the old primary the replica, restarting it if it was killed, and
    /// swaps the fields. The service can then fail over again.
    pub async fn rejoin(&mut self) {
        for sentinel in &self.sentinels {
            self.until_promoted_by(sentinel).await;
        }
        std::mem::swap(&mut self.primary, &mut self.replica);
        if self.replica.child.is_none() {
            self.replica.restart().await;
        }
        let port = self.primary.port.number.to_string();
        until("the replica is in step", async || {
            // A sentinel that does the same drops the server's clients.
            drop(self.replica.try_query::<()>(&["REPLICAOF", "127.0.0.1", &port]).await);
            let info = self.primary.try_query::<String>(&["INFO"]).await;
            info.is_ok_and(|info| info.contains("state=online"))
        })
        .await;
        self.until_watched().await;
    }

    /// Replaces the sentinels by new ones on the same ports, which remember no failover.
    pub async fn redeploy_sentinels(&mut self) {
        let config = self.watching(self.sentinels.len());
        self.sentinels.iter_mut().for_each(Redis::kill);
        for sentinel in &mut self.sentinels {
            sentinel.config = Redis::config(&sentinel.port, &config);
            sentinel.restart_empty().await;
        }
        self.until_watched().await;
    }
}
