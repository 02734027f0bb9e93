//! Mistakes and faults, and the values that only a kubelet puts to work.

use std::{process::Command, time::Instant};

use serde_json::Value;
use weir_testkit::*;

use super::{
    in_cluster, in_own_cluster,
    release::{CHART, Release, text},
    show, streamers,
};

fn restarts(pod: &Value) -> u64 {
    pod["status"]["containerStatuses"][0]["restartCount"].as_u64().unwrap_or_default()
}

fn is_ready(pod: &Value) -> bool {
    pod["status"]["containerStatuses"][0]["ready"] == true && pod["metadata"]["deletionTimestamp"].is_null()
}

#[test]
#[ignore = "scripts/kubernetes runs it"]
fn old_pods_outlast_a_mistyped_setting_and_a_failed_test_leaves_nothing() {
    in_cluster(|| {
        let release = Release::prepare("typo", "restricted");
        let values = "replicaCount=2,encoder.enabled=false";
        release.deploy(CHART, values);
        let [restarted, deleted] = release.names("node").try_into().unwrap();
        release.try_apply(CHART, &format!("{values},config.relay.fanuot=7")).unwrap();
        eventually("the new pod to fail", || release.pods("node").iter().any(|pod| restarts(pod) > 0));
        run(release.command("kubectl", &format!("exec {restarted} -- sh -c")).arg("kill 1"));
        release.delete(&deleted);
        eventually("both old pods to be back", || {
            let ready = Vec::from_iter(release.pods("node").into_iter().filter(is_ready));
            ready.len() == 2 && ready.iter().any(|pod| restarts(pod) == 1)
        });
        release.deploy(CHART, values);

        release.kubectl("scale deployment weir --replicas 0");
        eventually("no node", || release.pods("node").is_empty());
        let logs = release.helm("test weir --logs").unwrap_err();
        assert!(logs.contains("cannot ask http://weir-admin:9090"), "{logs}");
        release.uninstall();
    });
}

#[test]
#[ignore = "scripts/kubernetes runs it"]
fn pods_on_their_hosts_network_serve_the_admin_api_over_tls() {
    in_own_cluster(|| {
        let release = Release::prepare("hosts", "privileged");
        let certificate = Certificate::issue();
        certificate.renew_for(&format!("weir-admin.{}.svc", release.namespace));
        let Certificate { authority_file, cert_file, key_file, .. } = &certificate;
        release.kubectl(&format!(
            "create secret generic admin --from-file=tls.crt={cert_file} --from-file=tls.key={key_file} --from-file=ca.crt={authority_file}"
        ));
        let values = "rtc.expose=hostNetwork,admin.tlsSecret=admin,encoder.enabled=false";
        assert!(release.try_apply(CHART, values).unwrap_err().contains("2 hosts for 3 replicas"));
        release.deploy(CHART, &format!("{values},replicaCount=2"));
        release.helm("test weir").unwrap();
        let is_ranked = |pod: &Value| pod["metadata"]["annotations"].to_string().contains("pod-deletion-cost");
        eventually("the pods to be ranked", || release.pods("node").iter().all(is_ranked));
        let doors = release.doors();
        let _streamer = streamers::publish(&show::source(420), 0, &doors.rtmp_url("a")).unwrap();
        let mut has_played = false;
        rtc::follow(doors.http, "a", || !std::mem::replace(&mut has_played, true));
        assert!(has_played);
    });
}

#[test]
#[ignore = "scripts/kubernetes runs it"]
fn publishes_that_need_an_encoder_outlast_its_node_and_the_host_of_redis() {
    in_own_cluster(|| {
        let release = Release::prepare("lost", "restricted");
        // The clients' door is on the first host, so Redis must be on the second.
        release.kubectl("cordon host1");
        release.deploy(CHART, "config.channel.resolutions=80x48-25,encoder.capacity=20");
        release.kubectl("uncordon host1");
        let doors = release.doors();
        let source = show::source(420);
        let mut channels = (0..).map(|number| format!("channel-{number}"));
        let mut publish_at = |address: &str| {
            let channel = channels.next().unwrap();
            let url = doors.rtmp_url(&channel).replace(&doors.rtmp.to_string(), address);
            let streamer = streamers::publish(&source, 0, &url).unwrap();
            std::thread::sleep(seconds(1));
            (channel, streamer)
        };

        eventually("the encoder", || doors.items("encoders").len() == 1);
        let linked = text(&doors.items("encoders")[0]["node"]).to_owned();
        release.delete(&linked);
        while release.names("node").contains(&linked) {
            publish_at(&doors.rtmp.to_string());
        }
        release.settle();

        let survivor = release.pods("node").into_iter().find(|pod| pod["spec"]["nodeName"] == "host1").unwrap();
        // The Service goes on sending clients to the lost pods until Kubernetes has given up their host.
        let survivor = format!("{}:1935", text(&survivor["status"]["podIP"]));
        run(Command::new("ip").args("link set host2 down".split(' ')));
        let cut_at = Instant::now();
        let (channel, _streamer) = publish_at(&survivor);
        within(seconds(90), "Redis on the other host", || {
            publish_at(&survivor);
            release.pods("redis").iter().any(|pod| pod["spec"]["nodeName"] == "host1" && is_ready(pod))
        });
        println!("Redis was back after {:.0?}", cut_at.elapsed());
        eventually("the first channel to be listed", || {
            doors.items("channels").iter().any(|item| item["id"] == *channel)
        });
        run(Command::new("ip").args("link set host2 up".split(' ')));
        release.settle();
    });
}
