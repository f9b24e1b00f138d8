//! The text of `/metrics`.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType, Summary,
};

use super::{BUCKETS, Event, Labels, Metrics, Sample, Series};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(metrics: &Metrics, samples: &[Sample]) -> Result<String, prometheus::Error> {
    let mut families = BTreeMap::<String, MetricFamily>::new();
    let mut add = |name: String, help: &str, kind: MetricType, metric: Metric| {
        let family = families.entry(name).or_insert_with_key(|name| {
            let mut family = MetricFamily::default();
            family.set_name(name.clone());
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family
        });
        family.mut_metric().push(metric);
    };
    for (labels, series) in metrics.series() {
        let (name, help) = match labels.event {
            Event::Request => ("esub_http_request", "Seconds from a request to its response"),
            Event::SubReply => ("esub_sub_reply", "Seconds that a reply was held"),
            Event::PrepMessage => ("esub_prep_message", "Seconds to settle a prep's message"),
        };
        let (kind, metric) = timing(labels, &series);
        add(name.to_owned(), help, kind, metric);
    }
    for sample in samples {
        let (kind, metric) = value(sample);
        add(sample.prometheus_name(), sample.help, kind, metric);
    }
    TextEncoder::new().encode_to_string(&families.into_values().collect::<Vec<_>>())
}

fn timing(labels: Labels, series: &Series) -> (MetricType, Metric) {
    let word = |flag: bool| if flag { "true" } else { "false" };
    let pairs = [
        ("route", labels.route),
        ("method", labels.method),
        ("success", word(labels.success)),
        ("auth", word(labels.auth)),
        ("confirmed", word(labels.confirmed)),
    ];
    let mut metric = labelled(pairs.into_iter().filter(|(_, value)| !value.is_empty()));
    if labels.event != Event::Request {
        let mut summary = Summary::default();
        summary.set_sample_count(series.total.count);
        summary.set_sample_sum(series.total.seconds);
        metric.set_summary(summary);
        return (MetricType::SUMMARY, metric);
    }
    histogram(metric, series)
}

fn histogram(mut metric: Metric, series: &Series) -> (MetricType, Metric) {
    let mut so_far = 0;
    let buckets = BUCKETS.iter().zip(series.buckets).map(|(bound, count)| {
        so_far += count;
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(*bound);
        bucket.set_cumulative_count(so_far);
        bucket
    });
    let mut histogram = Histogram::default();
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(series.total.count);
    histogram.set_sample_sum(series.total.seconds);
    metric.set_histogram(histogram);
    (MetricType::HISTOGRAM, metric)
}

fn value(sample: &Sample) -> (MetricType, Metric) {
    let mut metric = labelled(sample.labels.iter().map(|(name, value)| (*name, value.as_str())));
    if let Some(series) = &sample.timings {
        histogram(metric, series)
    } else if sample.is_counter {
        let mut counter = Counter::default();
        counter.set_value(sample.value);
        metric.set_counter(counter);
        (MetricType::COUNTER, metric)
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(sample.value);
        metric.set_gauge(gauge);
        (MetricType::GAUGE, metric)
    }
}

fn labelled<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Metric {
    let pairs = pairs.map(|(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.to_owned());
        pair
    });
    Metric::from_label(pairs.collect())
}
