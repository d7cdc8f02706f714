// Command checkcrds validates CustomResourceDefinitions with the code that the oldest supported kube-apiserver
// runs when one is created. That includes its estimate of each CEL rule's cost.
// It reads a stream of JSON objects from standard input, prints each refusal, and exits 1 if there was any.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	v1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/validation"
)

func main() {
	status := 0
	for decoder := json.NewDecoder(os.Stdin); decoder.More(); {
		var written v1.CustomResourceDefinition
		if err := decoder.Decode(&written); err != nil {
			log.Fatal(err)
		}
		v1.SetObjectDefaults_CustomResourceDefinition(&written)
		var crd apiextensions.CustomResourceDefinition
		err := v1.Convert_v1_CustomResourceDefinition_To_apiextensions_CustomResourceDefinition(&written, &crd, nil)
		if err != nil {
			log.Fatal(err)
		}
		for _, refusal := range validation.ValidateCustomResourceDefinition(context.Background(), &crd) {
			fmt.Printf("%s: %s: %s\n", crd.Name, refusal.Field, refusal.Detail)
			status = 1
		}
	}
	os.Exit(status)
}
