//! Names of keys and channels. Every key is `PREFIX:{TAG}:NAME`, and its tag picks its slot.

pub const SLOTS: u16 = 16384;

/// How many parts data is split into on a Cluster. Stored keys depend on it.
const CLUSTER_PARTS: u16 = 64;

pub struct Keys {
    prefix: String,
    database: u16,
    /// `PREFIX:{TAG}:` for each part.
    parts: Vec<String>,
}

impl Keys {
    pub(super) fn new(prefix: &str, database: u16, cluster: bool) -> Self {
        let tags: Vec<String> =
            if cluster { (0..CLUSTER_PARTS).map(spread_tag).collect() } else { vec!["all".into()] };
        let parts = tags.iter().map(|tag| format!("{prefix}:{{{tag}}}:")).collect();
        Self { prefix: prefix.to_owned(), database, parts }
    }

    /// The starts of the keys of each part. A script may use any keys of one part together. There
    /// is one part, but on a Cluster there are 64, spread evenly over the slots.
    pub fn parts(&self) -> &[String] {
        &self.parts
    }

    /// The index of the part that `name` belongs to. A `{tag}` in it counts as it does in Redis.
    pub fn part_of(&self, name: &[u8]) -> usize {
        match self.parts.len() {
            1 => 0,
            parts => usize::from(slot(name)) % parts,
        }
    }

    /// A key outside the parts. Keys with the same `tag` share a slot.
    pub fn key(&self, tag: &str, name: &str) -> String {
        format!("{}:{{{tag}}}:{name}", self.prefix)
    }

    /// Channels are shared by all databases, so their names carry the number.
    pub fn channel(&self, name: &str) -> String {
        format!("{}:{}/{name}", self.prefix, self.database)
    }
}

/// The first tag `PART.N` whose slot is in that part's share of the slots.
fn spread_tag(part: u16) -> String {
    let mut tags = (0u32..).map(|n| format!("{part}.{n}"));
    tags.find(|tag| slot(tag.as_bytes()) / (SLOTS / CLUSTER_PARTS) == part).unwrap_or_default()
}

pub fn slot(key: &[u8]) -> u16 {
    let tag = || {
        let rest = key.get(key.iter().position(|&byte| byte == b'{')? + 1..)?;
        rest.get(..rest.iter().position(|&byte| byte == b'}')?).filter(|tag| !tag.is_empty())
    };
    crc16::State::<crc16::XMODEM>::calculate(tag().unwrap_or(key)) % SLOTS
}
