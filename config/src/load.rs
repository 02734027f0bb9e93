//! Puts the sources together.

use std::{
    collections::BTreeMap,
    fmt,
    path::{Path, PathBuf},
};

use crate::{
    Kind, Section, Settings, SettingsGroup, Spec, environment, file, legacy,
    spec::{self, Named},
    validate,
    values::{FromText, HIDDEN},
};

/// From weakest to strongest.
#[derive(Debug, Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// `NAME=value` lines, for variables that the environment lacks.
    pub env_file: Option<PathBuf>,
    pub environment: BTreeMap<String, String>,
    /// Flag names without their dashes.
    pub flags: Vec<(String, String)>,
    /// The settings that exist beside [`Settings`].
    pub sections: Vec<Section>,
}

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

/// Everything that is wrong, one line each.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub struct Errors(pub Vec<String>);

/// The text in force for one setting.
#[derive(Clone)]
pub struct Entry {
    pub spec: &'static Spec,
    pub origin: Origin,
    text: String,
    in_file: bool,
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

pub struct Loaded {
    pub settings: Settings,
    /// In the order of [`Sources::specs`].
    pub entries: Vec<Entry>,
}

impl Loaded {
    /// Fails only for a group that was not among the [`Sources::sections`].
    pub fn group<T: SettingsGroup>(&self) -> Result<T, Errors> {
        let mut errors = Vec::new();
        T::read(&mut Reader { entries: &self.entries, errors: &mut errors }).ok_or(Errors(errors))
    }

    /// Whether loading again could give other secrets.
    pub fn has_secret_files(&self) -> bool {
        self.entries.iter().any(|entry| entry.in_file)
    }

    pub fn is_default(&self, key: &str) -> bool {
        self.entries.iter().any(|entry| entry.spec.key == key && entry.origin == Origin::Default)
    }
}

/// Collects text and mistakes from each source in turn.
pub(crate) struct Layers {
    entries: Vec<Entry>,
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

    fn read_secret_files(&mut self) {
        for entry in self.entries.iter_mut().filter(|entry| entry.in_file) {
            // A previous secret exists only during a rotation.
            let is_optional = entry.spec.key.ends_with("_previous");
            if is_optional && Path::new(&entry.text).try_exists().is_ok_and(|exists| !exists) {
                entry.text.clear();
                continue;
            }
            match file::read_text(entry.text.as_ref()).map(|text| text.trim_end_matches(['\r', '\n']).to_owned()) {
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

/// Parses the text in force, and collects what is wrong with it.
pub struct Reader<'a> {
    entries: &'a [Entry],
    errors: &'a mut Vec<String>,
}

impl Reader<'_> {
    pub fn parse<T: FromText>(&mut self, key: &str) -> Option<T> {
        let Some(entry) = self.entries.iter().find(|entry| entry.spec.key == key) else {
            self.errors.push(format!("the setting {key} was not loaded"));
            return None;
        };
        let wrong = |fix| format!("{}: {:?} is not valid; {fix}", entry.origin, entry.shown());
        T::from_text(&entry.text).map_err(|fix| self.errors.push(wrong(fix))).ok()
    }
}

impl Sources {
    /// Every setting: the node's own, and then those of each section.
    pub fn specs(&self) -> impl Iterator<Item = &'static Spec> {
        Settings::SPECS.iter().chain(self.sections.iter().flat_map(|section| section.specs))
    }

    /// Reads and checks each setting. [`Settings::check_for_serving`] checks them against each other.
    pub fn load(&self) -> Result<Loaded, Errors> {
        let default =
            |spec: &'static Spec| Entry { spec, origin: Origin::Default, text: spec.default.into(), in_file: false };
        let mut layers = Layers { entries: self.specs().map(default).collect(), errors: Vec::new() };
        if let Some(path) = &self.file {
            file::apply(path, &mut layers);
        }
        let variables = environment::gather(self, &mut layers);
        legacy::apply(&variables, &mut layers);
        environment::apply(&variables, &mut layers);
        for (name, text) in &self.flags {
            match layers.find(name) {
                Ok(named) => layers.set(named, text, Origin::Flag(name.clone())),
                Err(_) => layers.errors.push(format!("--{name} is not a setting")),
            }
        }
        layers.read_secret_files();
        let mut reader = Reader { entries: &layers.entries, errors: &mut layers.errors };
        let settings = Settings::read(&mut reader);
        self.sections.iter().for_each(|section| (section.check)(&mut reader));
        layers.errors.extend(settings.iter().flat_map(validate::rotations));
        match settings {
            Some(settings) if layers.errors.is_empty() => Ok(Loaded { settings, entries: layers.entries }),
            _ => Err(Errors(layers.errors)),
        }
    }
}
