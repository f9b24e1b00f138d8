//! Tables that read well both in a terminal and rendered.

use std::collections::BTreeSet;

use super::metric::Metric;
use super::sample::Sample;
use super::table::{Bound, Ratios, Row, Table};
use crate::kind::Kind;

pub fn table(table: &Table) -> String {
    let samples = table.rows.iter().filter_map(|row| row.outcome.as_ref().ok());
    let metrics: BTreeSet<Metric> = samples.flat_map(Sample::metrics).collect();
    let mut lines = vec![vec!["Server".to_owned()]];
    lines.extend(table.rows.iter().map(|row| vec![row.name.clone()]));
    let mut add_column = |heading: &str, cell: &dyn Fn(&Row) -> Option<String>| {
        if table.rows.iter().any(|row| cell(row).is_some()) {
            lines[0].push(heading.to_owned());
            for (line, row) in lines[1..].iter_mut().zip(&table.rows) {
                line.push(cell(row).unwrap_or_default());
            }
        }
    };
    for metric in metrics {
        add_column(metric.heading(), &|row| row.get(metric).map(|value| metric.format(value)));
        if metric == table.headline {
            let heading =
                if table.ratios == Ratios::ToPeers { "esubd ÷ this" } else { "÷ first" };
            add_column(heading, &|row| ratio(table, row).map(|ratio| format!("{ratio:.2}")));
        }
    }
    let failure = |row: &Row| {
        row.outcome.as_ref().err().map(|error| format!("**{} failed:** {error:#}\n\n", row.name))
    };
    let failures: String = table.rows.iter().filter_map(failure).collect();
    format!("### {}\n\n{}\n\n{}\n{failures}", table.title, table.method, grid(&lines, 1))
}

pub fn targets(tables: &[Table]) -> String {
    let mut lines =
        vec![["Workload", "Figure", "Measured", "Target", "Met"].map(String::from).into()];
    for table in tables {
        for target in &table.targets {
            let show = |value: f64| match target.unit {
                Some(metric) => metric.format(value),
                None => format!("{value:.2}"),
            };
            let bound = match target.bound {
                Bound::AtMost(limit) => format!("≤ {}", show(limit)),
                Bound::AtLeast(limit) => format!("≥ {}", show(limit)),
            };
            let met = if target.is_met() { "yes" } else { "**no**" };
            let (title, what) = (table.title.to_owned(), target.what.clone());
            lines.push(vec![title, what, show(target.measured), bound, met.to_owned()]);
        }
    }
    if lines.len() == 1 { String::new() } else { format!("### Targets\n\n{}", grid(&lines, 2)) }
}

fn ratio(table: &Table, row: &Row) -> Option<f64> {
    let first = table.rows.first().filter(|first| first.name != row.name)?;
    match table.ratios {
        Ratios::ToPeers if row.kind == Kind::Esubd => table.ratio(row.twin_of.as_ref()?, &row.name),
        Ratios::ToPeers if first.kind == Kind::Esubd => table.ratio(&first.name, &row.name),
        Ratios::ToFirstRow => table.ratio(&row.name, &first.name),
        _ => None,
    }
}

/// The first line is the heading. Columns after the first `text_columns` align to the right.
fn grid(lines: &[Vec<String>], text_columns: usize) -> String {
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).fold(3, usize::max);
    let render = |cell: &dyn Fn(usize, usize, bool) -> String| {
        let cells =
            (0..lines[0].len()).map(|index| cell(index, width(index), index < text_columns));
        format!("| {} |\n", cells.collect::<Vec<_>>().join(" | "))
    };
    let mut rendered: Vec<String> = Vec::new();
    for line in lines {
        rendered.push(render(&|index, width, is_text| match is_text {
            true => format!("{:<width$}", line[index]),
            false => format!("{:>width$}", line[index]),
        }));
    }
    let rule = render(&|_, width, is_text| "-".repeat(width - 1) + if is_text { "-" } else { ":" });
    rendered.insert(1, rule);
    rendered.concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example() -> Table {
        let row =
            |kind: Kind, outcome| Row { name: kind.to_string(), kind, twin_of: None, outcome };
        let rate = |rate| Ok(Sample::default().with(Metric::Rate, rate));
        let rows = vec![
            row(Kind::Esubd, rate(900.0)),
            row(Kind::Nats, rate(1000.0)),
            row(Kind::Redis, Err(anyhow::anyhow!("hung up"))),
        ];
        Table::new("Work", "How.".into(), rows, Metric::Rate).with_ratios(Ratios::ToPeers)
    }

    #[test]
    fn a_table_shows_ratios_and_failures() {
        let expected = "### Work\n\nHow.\n\n\
            | Server |    Rate | esubd ÷ this |\n\
            | ------ | ------: | -----------: |\n\
            | esubd  |   900/s |              |\n\
            | NATS   | 1.00k/s |         0.90 |\n\
            | Redis  |         |              |\n\n\
            **Redis failed:** hung up\n\n";
        assert_eq!(table(&example()), expected);
    }

    #[test]
    fn targets_are_met_missed_or_left_out() {
        let table = example()
            .ratio_target("esubd", "NATS", Bound::AtLeast(1.0))
            .ratio_target("esubd", "Redis", Bound::AtLeast(1.0))
            .target("esubd", Metric::Rate, Bound::AtMost(900.0));
        let met: Vec<_> = table.targets.iter().map(|target| target.is_met()).collect();
        assert_eq!(met, [false, true]);
        assert!(targets(&[table]).contains("0.90 |  ≥ 1.00 | **no** |"));
    }

    #[test]
    fn a_row_that_fell_behind_the_earlier_binary_misses_its_target() {
        for (earlier, is_met) in [(920.0, true), (1000.0, false)] {
            let mut table = example();
            table.rows.push(Row {
                name: "esubd before".into(),
                kind: Kind::Esubd,
                twin_of: Some("esubd".into()),
                outcome: Ok(Sample::default().with(Metric::Rate, earlier)),
            });
            assert_eq!(table.no_worse_than_before().targets[0].is_met(), is_met);
        }
    }
}
