//! `esubd schedule`, `schedules` and `unschedule`.

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use serde_json::{Value, json};

use super::client::{Request, segment, with_compact_body};
use super::console::{print, print_line};
use super::failure::Failure;
use super::push::NewJob;
use super::queues::Named;
use super::session::Session;
use super::view::{self, Pages};

const TITLES: &str = "NEXT RUN              SCHEDULE  [CRON, ZONE]\n";

fn row(schedule: &Value) -> String {
    let next = view::time(&schedule["next"][0]).map_or("-".to_owned(), |it| format!("{it:.0}"));
    let [name, cron, zone] = ["name", "cron", "zone"].map(|field| view::text(&schedule[field]));
    view::row([next], &format!("{name}  [{cron}, {zone}]"))
}

fn path(queue: &str, name: &str) -> String {
    format!("/queues/{}/schedules/{}", segment(queue), segment(name))
}

#[derive(Debug, Args)]
pub struct Set {
    #[command(flatten)]
    job: NewJob,
    /// The same name again replaces the schedule
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    name: String,
    /// Five fields, as in '0 3 * * *', or six with seconds first
    #[arg(long, value_name = "EXPRESSION")]
    cron: String,
    /// The time zone, such as Europe/Berlin
    #[arg(long, default_value = "UTC")]
    zone: String,
}

impl Set {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        let job = with_compact_body(self.job.fields(), &self.job.body.read().await?);
        let wanted = json!({ "cron": self.cron, "zone": self.zone, "job": job });
        let request = Request::put(path(&self.job.queue, &self.name), wanted.to_string());
        let schedule: Value = session.client.send(&request).await?.json()?;
        match session.console.json {
            true => print_line(schedule).await,
            false => print((TITLES.to_owned() + &row(&schedule)).into()).await,
        }
    }
}

pub async fn list(queue: Named, session: &Session) -> Result<(), Failure> {
    let request = Request::get(queue.path("/schedules"));
    Pages { request, list: "schedules", limit: None }.print(session, TITLES, row).await
}

#[derive(Debug, Args)]
pub struct Delete {
    #[command(flatten)]
    queue: Named,
    /// The schedule
    #[arg(id = "schedule", value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    name: String,
}

impl Delete {
    pub async fn run(self, session: &Session) -> Result<(), Failure> {
        session.act(Request::delete(path(&self.queue.name, &self.name))).await
    }
}
