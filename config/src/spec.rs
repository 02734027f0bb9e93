//! A setting's names, and finding the setting that a name means.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Plain,
    Switch,
    /// Never printed, and can be read from a file.
    Secret,
    /// Printed without its password, and can be read from a file.
    Url,
}

#[derive(Debug)]
pub struct Spec {
    pub key: &'static str,
    pub default: &'static str,
    pub help: &'static str,
    pub kind: Kind,
}

impl Spec {
    pub fn variable(&self) -> String {
        variable_name(self.key)
    }

    pub fn flag(&self) -> String {
        flatten(self.key).replace('_', "-")
    }

    pub fn may_be_in_file(&self) -> bool {
        matches!(self.kind, Kind::Secret | Kind::Url)
    }
}

/// A setting as someone named it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Named {
    pub spec: &'static Spec,
    /// The name ended in `_file`: the value is a path.
    pub in_file: bool,
}

/// The environment variable that sets the setting with this key.
pub fn variable_name(key: &str) -> String {
    format!("WEIR_{}", flatten(key).to_uppercase())
}

fn flatten(name: &str) -> String {
    name.to_lowercase().replace(['.', '-'], "_")
}

/// `tls.cert`, `tls_cert`, `TLS_CERT` and `tls-cert` are one name. The error is the nearest setting, if any is near.
pub(crate) fn find(specs: &[&'static Spec], name: &str) -> Result<Named, Option<&'static Spec>> {
    let name = flatten(name);
    let exact = |name: &str| specs.iter().copied().find(|spec| flatten(spec.key) == name);
    if let Some(spec) = exact(&name) {
        return Ok(Named { spec, in_file: false });
    }
    if let Some(spec) = name.strip_suffix("_file").and_then(exact).filter(|spec| spec.may_be_in_file()) {
        return Ok(Named { spec, in_file: true });
    }
    // A top-level key that was written below a [section] by mistake.
    let misplaced = name.split_once('_').and_then(|(_, rest)| exact(rest));
    let likeness = |spec: &Spec| strsim::normalized_damerau_levenshtein(&name, &flatten(spec.key));
    let nearest =
        specs.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).filter(|spec| likeness(spec) >= 0.5);
    Err(nearest.filter(|spec| likeness(spec) >= 0.8).or(misplaced).or(nearest))
}

pub(crate) fn suggestion(nearest: Option<String>) -> String {
    match nearest {
        Some(name) => format!("did you mean {name}?"),
        None => "remove it, or find the right name with `weir config`".into(),
    }
}
