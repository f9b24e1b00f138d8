//! Sizes and counters. Counters are decimal strings, as they came out of presque's Redis.

use std::sync::Arc;

use serde_json::json;

use super::{given, ok};
use crate::app::App;
use crate::dialects::asked::{Asked, queue_name};
use crate::dialects::json;
use crate::dialects::listing;
use crate::dialects::reply::{self, JSON};
use crate::dialects::site::Answer;
use crate::store::{Counts, Job, QueueName, Result, Totals};

/// Zeros for a queue that does not exist.
async fn figures(app: &App, queue: &QueueName) -> Result<(Counts, Totals)> {
    let info = app.queues.store().queue(queue.clone()).await?;
    Ok(info.map(|info| (info.counts, info.totals)).unwrap_or_default())
}

pub async fn queues(app: &App) -> Answer {
    let queues = listing::queues(app, usize::MAX).await?;
    let names: Vec<&str> = queues.iter().map(|queue| &*queue.name).collect();
    ok(&json!({ "queues": names, "size": names.len() }))
}

pub async fn queue(app: &Arc<App>, queue: QueueName, asked: &Asked) -> Answer {
    let size = figures(app, &queue).await?.0.ready;
    if given(asked, "with_desc")?.is_none() {
        return ok(&json!({ "queue": *queue, "size": size }));
    }
    Ok(reply::streamed(app, JSON, |app, mut out| async move {
        out.write(format!(r#"{{"queue":{},"size":{size},"jobs":["#, json::compact(&&*queue))).await;
        let text_or_null = |job: &Job| json::compact(&str::from_utf8(&job.content.body).ok());
        listing::ready_jobs(&app, queue, &mut out, text_or_null).await?;
        out.write("]}").await;
        Ok(())
    }))
}

pub async fn counters(app: &App, queue: QueueName) -> Answer {
    let (counts, totals) = figures(app, &queue).await?;
    ok(&json!({
        "queue_name": *queue,
        "job_count": counts.ready.to_string(),
        "job_processed": totals.taken.to_string(),
        "job_failed": totals.failed.to_string(),
    }))
}

pub async fn openness(app: &App, queue: QueueName) -> Answer {
    let info = app.queues.store().queue(queue.clone()).await?;
    let status = info.map(|info| if info.settings.paused { "0" } else { "1" });
    ok(&json!({ "status": status, "queue": *queue }))
}

pub async fn workers(app: &App, asked: &Asked) -> Answer {
    if let Some(name) = asked.parameter("queue_name")? {
        let (_, totals) = figures(app, &queue_name(&name)?).await?;
        let counted = |count: u64| (count > 0).then(|| count.to_string());
        return ok(&json!({
            "queue_name": name,
            "workers_list": registered(app, Some(&name)).await?,
            "processed": counted(totals.taken),
            "failed": counted(totals.failed),
        }));
    }
    // The header says who asks, not who is asked about: Net::Presque sends it always.
    let Some(id) = asked.parameter("worker_id")? else {
        return ok(&registered(app, None).await?);
    };
    let worker = app.queues.store().worker(id.clone()).await?;
    let (processed, failed) = worker.as_ref().map_or((0, 0), |it| (it.processed, it.failed));
    ok(&json!({
        "worker_id": id,
        "started_at": worker.map(|worker| worker.started / 1000),
        "processed": processed.to_string(),
        "failed": failed.to_string(),
    }))
}

async fn registered(app: &App, queue: Option<&String>) -> Result<Vec<String>> {
    let mut workers = listing::workers(app).await?;
    workers.retain(|it| it.registered && queue.is_none_or(|queue| it.queues.contains(queue)));
    Ok(workers.into_iter().map(|worker| worker.name).collect())
}
