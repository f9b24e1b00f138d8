//! The `route` label of a path. It comes from a fixed set, whatever clients ask for.

/// More segments than any route has.
const DEEPEST: usize = 8;

pub struct RouteLabels(Vec<Template>);

struct Template {
    /// `None` stands for a parameter.
    segments: Vec<Option<String>>,
    label: &'static str,
}

impl RouteLabels {
    /// `/queues/{q}/take` is labelled `queues_take`. Labels live as long as the process.
    pub fn new<'a>(templates: impl Iterator<Item = &'a String>) -> Self {
        let template = |path: &String| {
            let literal = |segment: &str| (!segment.starts_with('{')).then(|| segment.to_owned());
            let segments: Vec<_> = path.split('/').skip(1).map(literal).collect();
            let words: Vec<_> = segments.iter().flatten().map(String::as_str).collect();
            Template { label: words.join("_").leak(), segments }
        };
        Self(templates.map(template).collect())
    }

    pub fn of(&self, path: &str) -> Option<&'static str> {
        let (mut segments, mut count) = ([""; DEEPEST], 0);
        for segment in path.split('/').skip(1) {
            *segments.get_mut(count)? = segment;
            count += 1;
        }
        let fits = |template: &&Template| {
            let mut pairs = template.segments.iter().zip(segments);
            template.segments.len() == count
                && pairs.all(|(wanted, found)| wanted.as_ref().is_none_or(|it| it == found))
        };
        self.0.iter().find(fits).map(|template| template.label)
    }
}
