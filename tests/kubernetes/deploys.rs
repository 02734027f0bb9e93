//! What operators do to a release every day, under streamers and viewers.

use std::{collections::BTreeSet, env, time::Duration};

use weir_testkit::{ffmpeg::*, *};

use super::{
    in_cluster, in_own_cluster,
    release::{CHART, Doors, Release, text},
    show::{self, Show},
    streamers,
};

const UNNOTICED: Duration = Duration::from_secs(2);

fn hosts_of_nodes(release: &Release) -> BTreeSet<String> {
    release.pods("node").iter().map(|pod| text(&pod["spec"]["nodeName"]).into()).collect()
}

fn scale(release: &Release, replicas: usize) {
    release.kubectl(&format!("scale deployment weir --replicas {replicas}"));
    release.settle();
}

/// The pod that has just been added is the one that Kubernetes would remove by itself, so it is made the busiest.
fn expect_busiest_to_stay(release: &Release, newest: &str, replicas: usize) {
    let pod = || release.list(&format!("pods --field-selector metadata.name={newest}")).remove(0);
    let address = (text(&pod()["status"]["podIP"]).parse::<std::net::IpAddr>().unwrap(), 8080);
    let mut publisher =
        Client::connect(Proxy::bridge([127, 0, 0, 1].into(), address.into()).port).unwrap().begin("PUSH", "busy", "");
    let cost = |pod: &serde_json::Value| {
        text(&pod["metadata"]["annotations"]["controller.kubernetes.io/pod-deletion-cost"]).parse::<u32>().ok()
    };
    eventually("the busy pod to be marked", || {
        publisher.put_bytes(&numbered(1, 500_000));
        std::thread::sleep(Duration::from_millis(500));
        let busiest = release.pods("node").into_iter().max_by_key(cost).unwrap();
        busiest["metadata"]["name"] == newest && cost(&busiest).is_some()
    });
    scale(release, replicas);
    assert!(release.names("node").iter().any(|name| name == newest), "the busiest pod was removed");
}

fn expect_picture_of_obs_over_webrtc(doors: &Doors) {
    let with_b_frames = clip("mkv", &format!("{SOURCES} {USUAL} -t 60"));
    let _streamer = streamers::publish(&with_b_frames, 0, &doors.rtmp_url("obs")).unwrap();
    eventually("the stream", || {
        doors.items("streams").iter().any(|item| item["id"] == "obs" && item["shape"].is_string())
    });
    let mut pictures = 0;
    rtc::follow(doors.http, "obs", || {
        pictures += 1;
        pictures < 25
    });
    assert_eq!(pictures, 25);
}

fn delete_all(release: &Release, component: &str) {
    for pod in release.names(component) {
        release.delete(&pod);
        release.settle();
    }
}

/// The short form. Its limit only tells a wait from a stall, since the machine may be busy.
#[test]
fn viewers_outlast_a_rollout_scaling_and_lost_pods() {
    in_cluster(|| {
        let release = &Release::prepare("short", "restricted");
        let bucket = S3::start();
        let values = release.recording_into(&bucket) + ",drain.periodSeconds=2";
        release.try_apply(CHART, &format!("{values},replicaCount=2")).unwrap();
        let source = show::source(420);
        release.settle();
        let show = Show::new(release.doors(), source);
        show.run(|steps| {
            steps.take("helm test, and OBS over WebRTC", PATIENCE, || {
                let logs = release.helm("test weir --logs").unwrap();
                assert!(logs.contains("36 fragments, 0 missed") && logs.contains("live-srt"), "{logs}");
                expect_picture_of_obs_over_webrtc(&show.doors);
            });
            steps.take("a rollout", PATIENCE, || {
                let before = release.names("node");
                release.deploy(CHART, &format!("{values},replicaCount=2,config.relay.fanout=7"));
                assert!(release.names("node").iter().all(|name| !before.contains(name)));
            });
            steps.take("scaling out and in", PATIENCE, || {
                let before = release.names("node");
                scale(release, 3);
                let newest = release.names("node").into_iter().find(|name| !before.contains(name)).unwrap();
                expect_busiest_to_stay(release, &newest, 2);
            });
            steps.take("losing Redis and the encoder", PATIENCE, || {
                [release.names("redis"), release.names("encoder")].concat().iter().for_each(|pod| release.delete(pod));
                release.settle();
            });
        });
        release.uninstall();
    });
}

#[test]
#[ignore = "it takes long and judges by the clock; scripts/kubernetes runs it"]
fn no_viewer_notices_deploys_scaling_or_lost_pods() {
    in_own_cluster(|| {
        let release = &Release::prepare("whole", "restricted");
        let bucket = S3::start();
        let values = &release.recording_into(&bucket);
        release.deploy(CHART, values);
        let show = Show::new(release.doors(), show::source(900));
        show.run(|steps| {
            steps.take("scaling to 5", UNNOTICED, || scale(release, 5));
            steps.take("scaling to 2", UNNOTICED, || scale(release, 2));
            steps.take("scaling to 3", UNNOTICED, || scale(release, 3));
            steps.take("an upgrade", UNNOTICED, || release.deploy(CHART, &format!("{values},config.relay.fanout=7")));
            assert_eq!(hosts_of_nodes(release).len(), 2);
            steps.take("a rollback", UNNOTICED, || {
                release.helm("rollback weir").unwrap();
                release.settle();
            });
            assert_eq!(hosts_of_nodes(release).len(), 2);
            steps.take("draining Redis's host", UNNOTICED, || {
                let host = text(&release.pods("redis")[0]["spec"]["nodeName"]).to_owned();
                release.kubectl(&format!("drain {host} --delete-emptydir-data"));
                release.settle();
                release.kubectl(&format!("uncordon {host}"));
            });
            for component in ["redis", "encoder", "node"] {
                steps.take(&format!("deleting each {component} pod"), UNNOTICED, || delete_all(release, component));
            }
        });
        release.uninstall();
    });
}

#[test]
#[ignore = "it needs the last release; scripts/kubernetes runs it"]
fn the_last_release_is_upgraded_and_rolled_back_to() {
    in_own_cluster(|| {
        let release = &Release::prepare("older", "restricted");
        let bucket = S3::start();
        // As the changelog asks for this upgrade.
        let values = &(release.recording_into(&bucket) + ",config.encoding=auto");
        let older = env::var("OLDER_SOURCE").expect("OLDER_SOURCE") + "/helm";
        release.deploy(&older, &format!("{values},image.tag=older"));
        let show = Show::new(release.doors(), show::source(900));
        show.run(|steps| {
            // A pod of 0.2.0 hangs up on an SRT caller too late, so that the caller waits out its 5 s.
            let limit = UNNOTICED + seconds(5);
            steps.take("the upgrade", limit, || release.deploy(CHART, values));
            steps.take("the rollback", limit, || {
                release.helm("rollback weir").unwrap();
                release.settle();
            });
        });
    });
}

#[test]
#[ignore = "scripts/kubernetes runs it"]
fn two_releases_in_two_namespaces_are_two_sites() {
    in_cluster(|| {
        let [eu, us] = ["eu", "us"].map(|name| Release::prepare(name, "restricted"));
        for (release, name, other) in [(&eu, "eu", &us), (&us, "us", &eu)] {
            release.add_secret("site", &[("secret", SITE_SECRET)]);
            let peer = format!("ws://weir.{}.svc", other.namespace);
            let site = format!("site.name={name},site.peers[0]={peer},site.existingSecret=site,site.allowPlain=true");
            release.try_apply(CHART, &format!("{site},replicaCount=2,encoder.enabled=false")).unwrap();
        }
        let doors = [&eu, &us].map(|release| {
            release.settle();
            release.doors()
        });
        for (stream, from, to) in [("west", &doors[0], &doors[1]), ("east", &doors[1], &doors[0])] {
            let mut publisher = Client::connect(from.http).unwrap().begin("PUSH", stream, "");
            publisher.put(1);
            eventually("the other site to list it", || to.items("streams").iter().any(|item| item["id"] == stream));
            let mut viewer = Client::connect(to.http).unwrap().begin("PULL", stream, "");
            publisher.put(2);
            viewer.expect_fragments([1, 2]);
            eventually("the nodes of both sites", || to.items("nodes").len() == 4);
        }
    });
}
