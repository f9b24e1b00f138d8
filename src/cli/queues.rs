//! `esubd queues`.

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use serde::Deserialize;
use serde_json::Value;

use super::console::{one_line, print};
use super::failure::Failure;
use super::session::Session;
use crate::base::token::Token;
use crate::cli::client::{Request, segment};
use crate::config;

const COUNTS: [&str; 5] = ["ready", "delayed", "leased", "dead", "waiting"];

#[derive(Debug, Args)]
pub struct Queues {
    /// Show only this queue
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    queue: Option<String>,
    /// The server's admin token [default: the API token]
    #[arg(long, env = "ESUB_ADMIN_TOKEN", value_name = "TOKEN", value_parser = config::token)]
    pub admin_token: Option<Token>,
}

#[derive(Deserialize)]
struct Page {
    queues: Vec<Value>,
    next: Option<String>,
}

impl Queues {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let queues = self.fetch(session).await?;
        let text = match session.console.json {
            true => queues.iter().map(|queue| format!("{queue}\n")).collect(),
            false => table(&queues),
        };
        print(text.into()).await
    }

    async fn fetch(&self, session: &Session) -> Result<Vec<Value>, Failure> {
        if let Some(name) = &self.queue {
            let request = Request::get(format!("/queues/{}", segment(name)));
            return Ok(vec![session.client.send(&request).await?.json()?]);
        }
        let (mut queues, mut after) = (Vec::new(), None);
        loop {
            let request = Request::get("/queues?limit=1000".to_owned()).param("after", after);
            let page: Page = session.client.send(&request).await?.json()?;
            queues.extend(page.queues);
            after = page.next;
            if after.is_none() {
                return Ok(queues);
            }
        }
    }
}

/// The name comes last, since it may have spaces and characters of any width.
fn table(queues: &[Value]) -> String {
    let line = |cells: Vec<String>, name: &str| {
        let cells: String = cells.iter().map(|cell| format!("{cell:>8} ")).collect();
        format!("{cells} {name}\n")
    };
    let row = |queue: &Value| {
        let mut cells: Vec<_> = COUNTS.iter().map(|count| queue[count].to_string()).collect();
        let has_ready = queue["ready"] != 0;
        cells.push(queue["oldest_age"].as_f64().filter(|_| has_ready).map_or("-".into(), age));
        cells.push(if queue["paused"] == true { "paused" } else { "active" }.to_owned());
        line(cells, &one_line(queue["name"].as_str().unwrap_or_default()))
    };
    let titles = COUNTS.iter().chain(&["oldest", "state"]).map(|title| title.to_uppercase());
    std::iter::once(line(titles.collect(), "QUEUE")).chain(queues.iter().map(row)).collect()
}

fn age(seconds: f64) -> String {
    let units = [(86_400.0, 'd'), (3_600.0, 'h'), (60.0, 'm')];
    let (length, unit) = units.into_iter().find(|unit| seconds >= unit.0).unwrap_or((1.0, 's'));
    format!("{}{unit}", (seconds / length).floor())
}
