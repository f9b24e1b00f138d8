//! The `route` label of a path. It comes from a fixed set, whatever clients ask for.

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
        let fits = |template: &&Template| {
            let mut segments = path.split('/').skip(1);
            let mut fit = |wanted: &Option<String>| {
                segments.next().is_some_and(|found| wanted.as_ref().is_none_or(|it| it == found))
            };
            template.segments.iter().all(&mut fit) && segments.next().is_none()
        };
        self.0.iter().find(fits).map(|template| template.label)
    }
}
