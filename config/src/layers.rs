//! The text in force for each setting, as one source after another lays its own over it.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use crate::{
    spec::{self, Kind, Named, Spec},
    text::read_text,
    values::HIDDEN,
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Origin {
    Default,
    File { path: PathBuf, key: String },
    Variable(String),
    Flag(String),
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("default"),
            Self::File { path, key } => write!(f, "{key} in {}", path.display()),
            Self::Variable(name) => f.write_str(name),
            Self::Flag(name) => write!(f, "--{name}"),
        }
    }
}

/// The text in force for one setting.
#[derive(Clone)]
pub struct Entry {
    pub spec: &'static Spec,
    pub origin: Origin,
    pub(crate) text: String,
    pub(crate) in_file: bool,
}

impl Entry {
    /// The value as it may be printed.
    pub fn shown(&self) -> String {
        match (self.spec.kind, self.text.rsplit_once('@')) {
            (Kind::Secret, _) if !self.text.is_empty() => HIDDEN.into(),
            (Kind::Url, Some((before, after))) => {
                format!("{}://{HIDDEN}@{after}", before.split_once("://").map_or("", |(scheme, _)| scheme))
            }
            _ => self.text.clone(),
        }
    }
}

/// Collects text and mistakes from each source in turn.
pub(crate) struct Layers {
    pub entries: Vec<Entry>,
    pub errors: Vec<String>,
}

impl Layers {
    /// The error is the nearest setting, if any is near.
    pub fn find(&self, name: &str) -> Result<Named, Option<&'static Spec>> {
        spec::find(&self.entries.iter().map(|entry| entry.spec).collect::<Vec<_>>(), name)
    }

    pub fn set(&mut self, named: Named, text: &str, origin: Origin) {
        let Named { spec, in_file } = named;
        // A secret is taken as it is: trimming would change what its tokens verify against.
        let text = if spec.kind == Kind::Secret && !in_file { text } else { text.trim() };
        for entry in self.entries.iter_mut().filter(|entry| entry.spec.key == spec.key) {
            *entry = Entry { spec, origin: origin.clone(), text: text.into(), in_file: in_file && !text.is_empty() };
        }
    }

    pub fn change_default(&mut self, key: &str, text: String) {
        if let Some(entry) =
            self.entries.iter_mut().find(|entry| entry.spec.key == key && entry.origin == Origin::Default)
        {
            entry.text = text;
        }
    }

    pub fn read_secret_files(&mut self) {
        for entry in self.entries.iter_mut().filter(|entry| entry.in_file) {
            // A previous secret exists only during a rotation.
            let is_optional = entry.spec.key.ends_with("_previous");
            if is_optional && Path::new(&entry.text).try_exists().is_ok_and(|exists| !exists) {
                entry.text.clear();
                continue;
            }
            match read_text(entry.text.as_ref()).map(|text| text.trim_end_matches(['\r', '\n']).to_owned()) {
                // An empty file must not open what the secret protects.
                Ok(text) if text.is_empty() && !is_optional => {
                    self.errors.push(format!("{}: {} is empty; put the value in it", entry.origin, entry.text));
                }
                Ok(text) => entry.text = text,
                Err(error) => self.errors.push(format!("{}: {error}", entry.origin)),
            }
        }
    }
}
