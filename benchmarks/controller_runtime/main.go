// A baseline: a tuned controller-runtime controller that makes a bearer's two writes and talks to no BM-SC.
package main

import (
	"context"
	"encoding/json"
	"log"
	"os"

	"github.com/go-logr/logr"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/metrics/server"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

func newBearer() *unstructured.Unstructured {
	bearer := &unstructured.Unstructured{}
	bearer.SetGroupVersionKind(schema.GroupVersionKind{Group: "mbms-operator.dev", Version: "v1alpha1", Kind: "MbmsBearer"})
	return bearer
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	var status map[string]any
	check(json.Unmarshal([]byte(os.Args[1]), &status))
	ctrl.SetLogger(logr.Discard())
	config := ctrl.GetConfigOrDie()
	config.QPS = -1
	manager, err := ctrl.NewManager(config, ctrl.Options{
		Metrics: server.Options{BindAddress: "0"},
		Cache:   cache.Options{DefaultTransform: cache.TransformStripManagedFields()},
		Client:  client.Options{Cache: &client.CacheOptions{Unstructured: true}},
	})
	check(err)
	api := manager.GetClient()

	write := func(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
		bearer := newBearer()
		if err := api.Get(ctx, request.NamespacedName, bearer); err != nil {
			return ctrl.Result{}, client.IgnoreNotFound(err)
		}
		before := bearer.DeepCopy()
		if controllerutil.AddFinalizer(bearer, "mbms-operator.dev/off-air") {
			if err := api.Patch(ctx, bearer, client.MergeFrom(before)); err != nil {
				return ctrl.Result{}, err
			}
		}
		bearer.Object["status"] = status
		bearer.SetManagedFields(nil)
		return ctrl.Result{}, api.Status().Update(ctx, bearer)
	}
	check(ctrl.NewControllerManagedBy(manager).
		For(newBearer()).
		WithEventFilter(predicate.GenerationChangedPredicate{}).
		WithOptions(controller.Options{MaxConcurrentReconciles: 16}).
		Complete(reconcile.Func(write)))
	check(manager.Start(ctrl.SetupSignalHandler()))
}
